package spain

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"weft/encap"
	"weft/fabric"
)

func at(address, port string) fabric.Location {
	return fabric.Location{Address: netip.MustParseAddr(address), At: fabric.ParseEnd(port)}
}

func TestHeadersAreNetLords(t *testing.T) {
	topology := leafSpine(2, 2)
	f := Fabric{Plan: mustMake(t, topology, Options{})}
	want := fabric.Path{Name: "vlan 100", Unproven: true, Header: encap.Template{
		Link:     encap.Link{Src: topology.Switches[0].MAC, Dst: topology.Switches[1].MAC, VLAN: 100},
		Envelope: encap.Envelope{Src: netip.MustParseAddr("192.0.2.1"), Dst: netip.MustParseAddr("100.64.7.0"), TenantBits: 8},
	}}
	paths := f.Paths([]fabric.Location{at("192.0.2.1", "leaf0:5")}, []fabric.Location{at("192.0.2.2", "leaf1:swp7")})
	if len(paths) != 2 || paths[0] != want || !f.Inbound().Prefix.Contains(want.Header.Envelope.Dst) {
		t.Errorf("got %+v, want two, the first %+v", paths, want)
	}
	if got := PortPrefix(netip.MustParsePrefix("10.1.0.0/18"), "49").String(); got != "10.1.0.49/32" {
		t.Errorf("the longest prefix gives %s", got)
	}
}

func TestPathsFollowThePlaces(t *testing.T) {
	f := Fabric{Plan: mustMake(t, leafSpine(2, 3), Options{})}
	for _, c := range []struct{ from, to, want []string }{
		{[]string{"leaf0:5"}, []string{"leaf0:6"}, []string{"0>0 100 100.64.6.0"}},
		{[]string{"leaf0:5"}, []string{""}, []string{"0>0 0 192.0.2.1"}},
		{[]string{"spine0:5"}, []string{"leaf0:5"}, []string{"0>0 0 192.0.2.1"}},
		{[]string{"leaf0:5", "leaf1:5"}, []string{"leaf1:6", ""}, []string{
			"0>0 100 100.64.6.0", "1>1 0 192.0.2.2", "0>1 0 192.0.2.2", "1>0 100 100.64.6.0", "0>0 101 100.64.6.0",
		}},
	} {
		locate := func(network string, ports []string) (all []fabric.Location) {
			for i, port := range ports {
				all = append(all, at(fmt.Sprint(network, i+1), port))
			}
			return all
		}
		var got []string
		for _, p := range f.Paths(locate("198.51.100.", c.from), locate("192.0.2.", c.to)) {
			got = append(got, fmt.Sprint(p.From, ">", p.To, " ", p.Header.Link.VLAN, " ", p.Header.Envelope.Dst))
			if p.Unproven != (p.Header.Link.VLAN != 0) {
				t.Errorf("%s: unproven is %v", p.Name, p.Unproven)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%q to %q: got %q, want %q", c.from, c.to, got, c.want)
		}
	}
}

func TestTwoUplinksShareTheLimit(t *testing.T) {
	f := Fabric{Plan: mustMake(t, leafSpine(12, 4), Options{Paths: 12})}
	perPair := map[[2]int]int{}
	for _, p := range f.Paths(
		[]fabric.Location{at("192.0.2.1", "leaf0:20"), at("192.0.2.2", "leaf1:20")},
		[]fabric.Location{at("192.0.2.3", "leaf2:20"), at("192.0.2.4", "leaf3:20")}) {
		perPair[[2]int{p.From, p.To}]++
	}
	if got := fmt.Sprint(perPair); got != "map[[0 0]:8 [0 1]:8 [1 0]:8 [1 1]:8]" {
		t.Error(got)
	}
}
