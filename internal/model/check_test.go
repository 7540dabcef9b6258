package model

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// network takes subnets written as "CIDR gateway pool". What is misspelled stays zero.
func network(subnets ...string) (n Network) {
	for _, text := range subnets {
		var s Subnet
		parts := append(strings.Split(text, " "), "", "")
		s.CIDR, _ = ParseCIDR(parts[0])
		s.Gateway, _ = ParseAddr(parts[1])
		s.Pool, _ = ParsePool(parts[2])
		n.Subnets = append(n.Subnets, s)
	}
	return n
}

func TestNetworkCheck(t *testing.T) {
	for _, tt := range []struct {
		network Network
		want    string // the start of its one fault
	}{
		{network(), ""},
		{network("10.0.1.0/30", "fd00::/126 fd00::3", "10.0.2.0/24 10.0.2.254 10.0.2.0-10.0.2.255"), ""},
		{network("misspelled 10.0.1.1", "10.0.1.0/24"), ""},
		{network("10.0.0.0/16", "10.0.1.0/24"), "subnets[1].cidr: 10.0.1.0/24 overlaps the network's subnet 10.0.0.0/16"},
		{network("10.0.1.0/31 10.0.1.1"), "subnets[0].cidr: 10.0.1.0/31 has no room"},
		{network("fd00::/127"), "subnets[0].cidr: fd00::/127 has no room"},
		{network("0.0.0.0/0"), "subnets[0].cidr: 0.0.0.0/0 overlaps the reserved"},
		{network("127.1.0.0/16"), "subnets[0].cidr: 127.1.0.0/16 overlaps the loopback"},
		{network("169.254.1.0/24"), "subnets[0].cidr: 169.254.1.0/24 overlaps the link-local"},
		{network("239.0.0.0/24"), "subnets[0].cidr: 239.0.0.0/24 overlaps the multicast"},
		{network("::/64"), "subnets[0].cidr: ::/64 overlaps the loopback"},
		{network("fe80::/64"), "subnets[0].cidr: fe80::/64 overlaps the link-local"},
		{network("ff02::/64"), "subnets[0].cidr: ff02::/64 overlaps the multicast"},
		{network("10.0.1.0/24 10.0.2.1"), "subnets[0].gateway: 10.0.2.1 is outside"},
		{network("10.0.1.0/24 10.0.1.255"), "subnets[0].gateway: 10.0.1.255 is the broadcast address"},
		{network("10.0.1.0/24  10.0.1.5-10.0.2.5"), "subnets[0].pool: 10.0.1.5-10.0.2.5 is not inside"},
		{Network{Subnets: make([]Subnet, MaxSubnets+1)}, "subnets: 33 subnets are too many"},
		{Network{MTU: MinMTU - 1}, "mtu: MTU 575 is out of range"},
		{Network{MTU: MaxMTU + 1}, "mtu: MTU 9217 is out of range"},
		{Network{MTU: 1279, Subnets: network("fd00::/64").Subnets}, "mtu: MTU 1279 is too small"},
		{Network{MTU: 1280, Subnets: network("fd00::/64").Subnets}, ""},
		{Network{BroadcastLimit: MaxBroadcastLimit + 1}, "broadcast-limit: 1000001 is too high"},
	} {
		faults := tt.network.Check()
		if len(faults) != min(1, len(tt.want)) || !strings.HasPrefix(faults.Error(), tt.want) {
			t.Errorf("%v: got %q, want %q", tt.network.Subnets, faults.Error(), tt.want)
		}
	}
}

func TestCheckAddr(t *testing.T) {
	n := network("10.0.0.0/23", "10.0.2.8/29 10.0.2.14", "fd00::/120")
	for addr, want := range map[string]string{
		"10.0.0.255": "", "10.0.1.0": "", "10.0.2.9": "", "fd00::ff": "",
		"10.0.0.0":   "is the network address",
		"10.0.1.255": "is the broadcast address",
		"10.0.2.15":  "is the broadcast address",
		"fd00::":     "is the subnet-router address",
		"10.0.0.1":   "is the gateway",
		"10.0.2.14":  "is the gateway",
		"fd00::1":    "is the gateway",
		"fd00::100":  "is outside",
	} {
		if err := n.CheckAddr(netip.MustParseAddr(addr)); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), addr+" "+want) {
			t.Errorf("%s: got %v, want %q", addr, err, want)
		}
	}
	if err := network().CheckAddr(netip.MustParseAddr("10.0.0.2")); err == nil || !strings.Contains(err.Error(), "has no subnets") {
		t.Errorf("on a plain network: got %v", err)
	}
}

func TestJoinedPrefixesStillCoverAll(t *testing.T) {
	prefix := rapid.Custom(func(t *rapid.T) netip.Prefix {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.ByteMax(3), size, size).Draw(t, "bytes"))
		return netip.PrefixFrom(a, rapid.IntRange(8, a.BitLen()).Draw(t, "bits"))
	})
	rapid.Check(t, func(t *rapid.T) {
		set, most := PrefixesOf(rapid.SliceOfN(prefix, 0, 20).Draw(t, "prefixes")), rapid.IntRange(2, 10).Draw(t, "most")
		joined := set.AtMost(most).List()
		if len(joined) > most || len(set.List()) <= most && !slices.Equal(joined, set.List()) {
			t.Fatalf("got %v", joined)
		}
		for _, p := range set.List() {
			if !slices.ContainsFunc(joined, func(q netip.Prefix) bool { return q.Bits() <= p.Bits() && q.Overlaps(p) }) {
				t.Fatalf("%v leaves out %s", joined, p)
			}
		}
	})
}

func TestClosestPrefixesAreJoinedFirst(t *testing.T) {
	var list []netip.Prefix
	for _, s := range []string{"10.0.0.0/8", "10.1.1.1/32", "192.0.2.1/32", "192.0.2.6/32", "198.51.100.1/32"} {
		list = append(list, netip.MustParsePrefix(s))
	}
	if got := strings.Join(Texts(PrefixesOf(list).AtMost(3).List()), " "); got != "10.0.0.0/8 192.0.2.0/29 198.51.100.1/32" {
		t.Errorf("got %s", got)
	}
}
