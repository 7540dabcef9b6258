package encap

import (
	"encoding/json"
	"net"
	"strconv"
	"strings"
	"testing"
)

var (
	spellings = []string{
		"52:54:00:00:01:0a", "52-54-00-00-01-0A", "52:54:0:0:1:a", "52 54 00 00 01 0a",
		"5254.0000.010a", "5254-0000-010a", "525400-00010a", "52540000010A", " 52:54:00:00:01:0a\n",
	}
	misspellings = []string{
		"", "52:54:00:00:01", "52:54:00:00:01:0a:0b", "52:54:00:00:01:0a:", "52:54:00:00:01:0g", "52:54:00-00-01-0a",
		"52:54::00:01:0a", "5254.0.10a", "52:5400:00:01:0a", "525:400:000:10a", "0x52540000010a", "10.0.1.10",
	}
)

func TestParseMAC(t *testing.T) {
	for _, s := range spellings {
		if got, err := ParseMAC(s); err != nil || got != (MAC{0x52, 0x54, 0, 0, 1, 0x0a}) {
			t.Errorf("%q: got %v, %v", s, got, err)
		}
	}
	for _, s := range misspellings {
		if got, err := ParseMAC(s); err == nil || !strings.Contains(err.Error(), strconv.Quote(s)) {
			t.Errorf("%q: got %v, %v; want an error that quotes it", s, got, err)
		}
	}
}

func TestMACIsTextInJSON(t *testing.T) {
	var m MAC
	if err := json.Unmarshal([]byte(`"5254.0000.010A"`), &m); err != nil {
		t.Fatal(err)
	}
	if got, err := json.Marshal(m); err != nil || string(got) != `"52:54:00:00:01:0a"` {
		t.Errorf("got %s, %v", got, err)
	}
}

func FuzzParseMAC(f *testing.F) {
	for _, s := range append(spellings, misspellings...) {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got, err := ParseMAC(s)
		if std, errStd := net.ParseMAC(s); errStd == nil && len(std) == len(got) && (err != nil || got != MAC(std)) {
			t.Fatalf("%q: got %v, %v, but package net reads %v", s, got, err, std)
		}
		if again, err := ParseMAC(got.String()); err != nil || again != got {
			t.Fatalf("%v is read back as %v, %v", got, again, err)
		}
	})
}
