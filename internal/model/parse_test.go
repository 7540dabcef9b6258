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
	"router":    {text(ParseRouterName), map[string]string{"Acme/Main": "acme/main"}, []string{"main", "a/b/c"}},
	"group":     {text(ParseGroupName), map[string]string{"Acme/Web": "acme/web"}, []string{"web", "a/b c"}},
	"reference": {text(Within[GroupName]("Acme/web/p")), map[string]string{"DB": "acme/db", "ACME/db": "acme/db"}, []string{"", "globex/db", "a b"}},
	"interface": {text(ParseInterface), map[string]string{"bond0.30": "bond0.30", "enP1s0": "enP1s0"}, []string{"lo", "weft-slow", "a/b", strings.Repeat("a", 16)}},
	"prefix":    {text(ParsePrefix), map[string]string{"10.0.0.1": "10.0.0.1/32", "::/0": "::/0"}, []string{"", "10.0.1.1/24", "default"}},
	"multicast": {text(ParseMulticast), map[string]string{"239.1.1.1": "239.1.1.1", "FF05::2": "ff05::2", "::": "::"}, []string{"10.0.0.1", "0.0.0.0"}},
	"public":    {text(ParsePublicWish), map[string]string{"DMZ": "dmz", "2001:DB8::1": "2001:db8::1"}, []string{"", "203.0.113.256", "a/b"}},
	"outside":   {text(ParseOutside), map[string]string{"NAT": "nat", "none": "none"}, []string{"true"}},
	"ports":     {text(ParsePortRange), map[string]string{"080": "80", "8000 - 8099": "8000-8099", "0-65535": "0-65535"}, []string{"", "65536", "9-1", "http", "80,443", "-1"}},
	"protocol": {text(ParseProtocol), map[string]string{"TCP": "tcp", "17": "udp", "icmpv6": "icmp", "58": "icmp", "Any": "any", "253": "253", "112": "vrrp"},
		[]string{"", "0", "256", "http"}},
	"DSCP": {text(ParseDSCP), map[string]string{"AF21": "18", "af43": "38", "cs1": "8", "cs7": "56", "ef": "46", "63": "63", "010": "10"}, []string{"", "64", "af51", "cs8", "-1"}},
	"rate": {text(ParseRate), map[string]string{"200mbit": "200Mbit", "1.5GBIT": "1.5Gbit", "512Kbit": "512kbit", "64000bit": "64kbit", "1000 Mbit/s": "1Gbit", "1.001Mbit": "1.001Mbit"},
		[]string{"", "200", "200M", "200MB", "200Mbps", "63kbit", "0Mbit", "2Tbit", "1,5Gbit", "-1Gbit"}},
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
