package model

import (
	"fmt"
	"strings"
	"testing"
)

// text makes parsers of different types comparable.
func text[T any](parse func(string) (T, error)) func(string) (string, error) {
	return func(s string) (string, error) {
		v, err := parse(s)
		return fmt.Sprint(v), err
	}
}

var parsers = map[string]struct {
	parse func(string) (string, error)
	good  map[string]string
	bad   []string
}{
	"tenant":  {text(ParseTenantName), map[string]string{"Acme": "acme", "0": "0", "a_b-c": "a_b-c"}, []string{"", "a/b", "-a", "a_", "a b", "é", "\u212a", "a.b", strings.Repeat("a", 64)}},
	"network": {text(ParseNetworkName), map[string]string{"Acme/WEB": "acme/web"}, []string{"acme", "acme/", "/web", "a/b/c", "a/.."}},
	"port":    {text(ParsePortName), map[string]string{"a/b/C": "a/b/c"}, []string{"a/b", "a//c", "a/b/c/", "a/b/c\n"}},
	"host":    {text(ParseHostName), map[string]string{"H1.Example.com": "h1.example.com"}, []string{"", "a..b", "a.", "a/b", strings.Repeat("a.", 127) + "a"}},
	"MAC": {text(ParsePortMAC), map[string]string{"52-54-00-00-01-0A": "52:54:00:00:01:0a", "5254.0000.010a": "52:54:00:00:01:0a"},
		[]string{"", "01:00:5e:00:00:01", "ff:ff:ff:ff:ff:ff", "00:00:00:00:00:00", "52:54:00:00:01"}},
	"address": {text(ParseAddr), map[string]string{"\t10.0.1.1\n": "10.0.1.1", "FD00:0::1": "fd00::1"}, []string{"", "10.0.1.010", "10.0.1.1/24", "fe80::1%eth0", "::ffff:10.0.1.1"}},
	"CIDR":    {text(ParseCIDR), map[string]string{"10.0.1.0/24": "10.0.1.0/24", "FD00::/64": "fd00::/64"}, []string{"", "10.0.1.0", "10.0.1.1/24", "10.0.1.0/33", "::ffff:10.0.0.0/120"}},
	"pool": {text(ParsePool), map[string]string{"10.0.1.5 - 10.0.1.5": "10.0.1.5-10.0.1.5", "fd00::1-fd00::F": "fd00::1-fd00::f"},
		[]string{"", "10.0.1.5", "10.0.1.9-10.0.1.5", "10.0.1.1-fd00::1", "10.0.1.1-9"}},
	"source check": {text(ParseSourceCheck), map[string]string{"": "", "OFF": "off", "log": "log", "Enforce": "enforce"}, []string{"on", "false"}},
}

func TestParsers(t *testing.T) {
	for name, p := range parsers {
		for s, want := range p.good {
			if got, err := p.parse(s); err != nil || got != want {
				t.Errorf("%s %q: got %q, %v; want %q", name, s, got, err, want)
			}
		}
		for _, s := range p.bad {
			if _, err := p.parse(s); err == nil || !strings.Contains(err.Error(), strings.TrimSuffix(fmt.Sprintf("%.40q", s), `"`)) {
				t.Errorf("%s %q: got %v, want an error that quotes it", name, s, err)
			}
		}
	}
}

func FuzzParsers(f *testing.F) {
	for _, p := range parsers {
		for s := range p.good {
			f.Add(s)
		}
	}
	f.Fuzz(func(t *testing.T, s string) {
		for name, p := range parsers {
			got, err := p.parse(s)
			if err != nil {
				continue
			}
			if again, err := p.parse(got); err != nil || again != got {
				t.Errorf("%s %q is %q, which is read back as %q, %v", name, s, got, again, err)
			}
		}
	})
}
