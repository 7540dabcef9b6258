package model

import (
	"net/netip"
	"reflect"
	"testing"
)

// A field that the digest missed would stay stale on a host that reconnects.
func TestEveryFieldIsInTheDigest(t *testing.T) {
	var port Port
	seen := map[Digest]string{0: "no port"}
	note := func(what string) {
		var d Digest
		if d.Add(&port); seen[d] != "" {
			t.Errorf("%s has the digest of %s", what, seen[d])
		}
		seen[d] = what
	}
	note("the zero port")
	var vary func(v reflect.Value, path string)
	vary = func(v reflect.Value, path string) {
		defer v.SetZero()
		switch {
		case v.Type() == reflect.TypeFor[netip.Addr]():
			v.Set(reflect.ValueOf(netip.IPv6Loopback()))
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				vary(v.Field(i), path+"."+v.Type().Field(i).Name)
			}
			return
		case v.Kind() == reflect.Slice:
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
			vary(v.Index(0), path+"[0]")
		case v.Kind() == reflect.Array:
			vary(v.Index(v.Len()-1), path)
			return
		case v.Kind() == reflect.String:
			v.SetString("x")
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		case v.CanInt():
			v.SetInt(1)
		default:
			v.SetUint(1)
		}
		note(path)
	}
	vary(reflect.ValueOf(&port).Elem(), "port")
}
