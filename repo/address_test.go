package repo

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestAddresses(t *testing.T) {
	for _, tt := range []struct {
		config            Config
		advertised, local []string
		peer              string
	}{
		{Config{Listen: "192.0.2.1"}, []string{"192.0.2.1:7460"}, []string{"192.0.2.1:7460"}, "192.0.2.1:7461"},
		{Config{Listen: "[2001:db8::1]:80", PeerListen: ":90"}, []string{"[2001:db8::1]:80"}, []string{"[2001:db8::1]:80"}, "[2001:db8::1]:90"},
		{
			Config{Advertise: []string{"weft.example.com", "2001:db8::1", "192.0.2.9:443"}},
			[]string{"weft.example.com:7460", "[2001:db8::1]:7460", "192.0.2.9:443"},
			[]string{"127.0.0.1:7460", "weft.example.com:7460", "[2001:db8::1]:7460", "192.0.2.9:443"},
			"weft.example.com:7461",
		},
	} {
		at, err := parseListen(tt.config.Listen, netip.IPv4Unspecified(), defaultPort)
		if err != nil {
			t.Fatal(err)
		}
		got, err := addressesFor(tt.config, at, at.Port())
		if err != nil || !slices.Equal(got.advertised, tt.advertised) || !slices.Equal(got.local, tt.local) || got.peer != tt.peer {
			t.Errorf("%+v: got %+v, %v", tt.config, got, err)
		}
	}
}

func FuzzParseListen(f *testing.F) {
	for _, s := range []string{"", ":1", "::", "[::1]:2", "localhost", "192.0.2.1:65536"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		at, err := parseListen(s, netip.IPv4Unspecified(), defaultPort)
		if err != nil {
			return
		}
		if again, err := parseListen(at.String(), netip.Addr{}, 0); err != nil || again != at {
			t.Errorf("%q is %v, which is read back as %v, %v", s, at, again, err)
		}
	})
}

func FuzzEtcdURL(f *testing.F) {
	for _, s := range []string{"https://a", "https://[::1]:2/", "http://a:1", "https://u:p@a", "a:1", "https://a:0", "https://a/b"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		hosts, err := Etcd{URLs: []string{s}}.hosts()
		if err != nil {
			return
		}
		again, err := Etcd{URLs: []string{"https://" + hosts[0]}}.hosts()
		if !strings.HasPrefix(strings.ToLower(strings.TrimSpace(s)), "https://") || err != nil || !slices.Equal(again, hosts) {
			t.Errorf("%q is %v, which is read back as %v, %v", s, hosts, again, err)
		}
	})
}
