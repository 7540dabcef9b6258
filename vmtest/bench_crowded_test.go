//go:build bench

package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/vmtest/internal/rig"
)

// manyPorts is one dual-stack network.
func manyPorts(ports int) string {
	var config strings.Builder
	config.WriteString("tenants: {acme: {networks: {web: {subnets: [10.1.0.0/16, 'fd00:2::/64'], ports: {")
	for i := range ports {
		fmt.Fprintf(&config, "p%d: {}, ", i)
	}
	return config.String() + "}}}}}"
}

// newCrowd is like [newSetup], with so many TAPs on each host. Nothing joins them yet.
func newCrowd(t *testing.T, name string, pairs int) (setup, *rig.Cluster) {
	c := rig.New(t, rig.Options{BackToBack: true, Wire: true})
	c.Server.Stop(t)
	c.Server.Start(t, "--whole-network-ports", "100000")
	c.Apply(t, manyPorts(2*pairs))
	s := setup{name: name}
	for _, h := range c.Hosts {
		h.Sh(t, "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")
	}
	for i := range pairs {
		var pair [2]*rig.TAP
		for side, h := range c.Hosts {
			pair[side] = h.UnattachedTAP(t, c.Port(t, fmt.Sprint("acme/web/p", 2*i+side)))
			pair[side].SetOffloads(t, rig.AllOffloads)
		}
		s.pairs = append(s.pairs, pair)
	}
	s.a, s.b = s.pairs[0][0], s.pairs[0][1]
	return s, c
}

// weftCrowd has a network of so many ports, all in the tables of both hosts.
func weftCrowd(t *testing.T, name string, pairs, ports int) setup {
	s, c := newCrowd(t, name, pairs)
	for _, pair := range s.pairs {
		for side, h := range c.Hosts {
			timeAttach(t, h, pair[side])
		}
	}
	c.Apply(t, manyPorts(ports))
	entries := 0
	for _, table := range []string{"devices", "places", "owners"} {
		entries += len(c.Hosts[0].Table(t, table))
	}
	t.Logf("%s: %d table entries", name, entries)
	return s
}

func bareCrowd(t *testing.T, name string, pairs int) setup {
	s, c := newCrowd(t, name, pairs)
	for side, h := range c.Hosts {
		bridgeAndVXLAN(t, h, s.pairs[0][side].Device, s.pairs[0][side].MAC, nil)
		var links, entries strings.Builder
		for _, pair := range s.pairs {
			near, far := pair[side], pair[1-side]
			fmt.Fprintf(&links, "link set %s up master br0\n", near.Device)
			fmt.Fprintf(&entries, "link set dev %[1]s learning off\nfdb replace %[2]s dev %[1]s master static\n", near.Device, near.MAC)
			fmt.Fprintf(&entries, "fdb replace %[1]s dev vx0 master static\nfdb replace %[1]s dev vx0 self static dst %[2]s\n", far.MAC, c.Hosts[1-side].Address)
		}
		batch := filepath.Join(rig.Scratch(t), "batch")
		for _, step := range [][2]string{{"ip", links.String()}, {"bridge", entries.String()}} {
			rig.Check(t, os.WriteFile(batch, []byte(step[1]), 0o600))
			h.Sh(t, step[0]+" -batch "+batch)
		}
	}
	return s
}

// everyPair sends one small frame between each pair in turn.
func everyPair(t *testing.T, s setup) func() (int, int) {
	const frames = 1000
	var small [][]byte
	for _, pair := range s.pairs {
		pair[1].Drain(t)
		small = append(small, s.small(t, pair[0], pair[1], layers.IPProtocolUDP, &layers.UDP{SrcPort: 1000, DstPort: 2000}))
	}
	return func() (sent, arrived int) {
		for n := range frames {
			i := n % len(s.pairs)
			if put(s.pairs[i][0], small[i]); take(s.pairs[i][1]) == len(small[i]) {
				arrived++
			}
		}
		return frames, arrived
	}
}

// TestBenchCrowdedHost measures what 1,000 guests and 100,000 table entries cost a frame.
func TestBenchCrowdedHost(t *testing.T) {
	const guests, ports = 1000, 25_000 // a port has a place and three addresses
	lone, crowded := weftCrowd(t, "weft, 1 guest", 1, 2), weftCrowd(t, "weft, 1,000 guests", guests, ports)
	setups := []setup{lone, crowded, bareCrowd(t, "bare peer, 1 guest", 1), bareCrowd(t, "bare peer, 1,000 guests", guests)}
	compare(t, setups, append(oneFlow, column{"packet rate, each guest in turn", "Mframe/s", 1e-6, everyPair})...)
}
