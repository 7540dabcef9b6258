package vmtest

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
	"weft/spain"
	"weft/vlb"
	"weft/vmtest/internal/rig"
)

// The tests named TestSwitches* also run on Linux 6.1. Only that is sure to have
// ipip, and bridges with VLANs.

func nameOf(o rig.Options) string {
	name := fmt.Sprint(o.Switches, "-", o.Topology)
	if o.Anycast > 0 {
		name += "-anycast"
	}
	if o.LLDP {
		name += "-lldp"
	}
	return name
}

func routers(topology string, anycast int) rig.Options {
	return rig.Options{Topology: topology, Mode: model.ModeVLB, Switches: lab.SwitchFRR, Anycast: anycast}
}

func bridges(topology string, lldp bool) rig.Options {
	if rig.OldKernel() {
		return rig.Options{Topology: topology, Mode: model.ModeSPAIN, Switches: lab.SwitchLinux, LLDP: lldp, Wire: true}
	}
	return rig.Options{Topology: topology, Mode: model.ModeSPAIN, Switches: lab.SwitchOVS, LLDP: lldp}
}

func TestSwitchesCarryGuests(t *testing.T) {
	if rig.OldKernel() {
		static := rig.Options{Topology: "leaf-spine:2x2", Switches: lab.SwitchLinux, Anycast: 2, Wire: true}
		carryGuests(t, routers("leaf-spine:2x2", 1), static, bridges("fat-tree:2", true))
		return
	}
	carryGuests(t,
		routers("leaf-spine:2x3", 0), routers("leaf-spine:2x3", 1), routers("fat-tree:4", 2),
		bridges("leaf-spine:2x3", true), bridges("fat-tree:4", false), bridges("mesh:6", false),
	)
}

// carryGuests has every host's guest reach every other's, and then reads the
// headers of many flows from the first host to the last.
func carryGuests(t *testing.T, setups ...rig.Options) {
	for _, options := range setups {
		t.Run(nameOf(options), func(t *testing.T) {
			c := rig.New(t, options)
			taps := spreadTAPs(t, c, len(c.Hosts))
			for _, from := range taps {
				for _, to := range taps {
					if from != to {
						expectReach(t, from, to)
					}
				}
			}
			first, last := c.Hosts[0], c.Hosts[len(c.Hosts)-1]
			c.Apply(t, twins)
			talk(t, first.Guest(t, "acme/web/a"), last.Guest(t, "acme/web/b"))

			w := tapWires(t, c)
			newFan(t, taps[0], taps[len(taps)-1]).until(t, first, "the flows cross every spine and core", func([]path) bool {
				return !slices.ContainsFunc(c.Lab.Nodes(lab.KindSwitch), func(n *lab.Node) bool { return isTop(n.Name) && len(w.into(t, n.Name)) == 0 })
			})
			if options.Mode == model.ModeSPAIN {
				expectNetLordHeaders(t, c, w, first, last)
			} else {
				expectVL2Headers(t, c, w, first, last)
			}
		})
	}
}

func isTop(name string) bool {
	return strings.HasPrefix(name, "spine") || strings.HasPrefix(name, "core")
}

// spreadTAPs makes a network of so many ports, and deals them out to the hosts.
func spreadTAPs(t *testing.T, c *rig.Cluster, count int) (taps []*rig.TAP) {
	t.Helper()
	var config strings.Builder
	config.WriteString("tenants:\n  hooli:\n    networks:\n      all:\n        subnets: [10.8.0.0/16, \"fd00:8::/64\"]\n        ports:\n")
	for i := range count {
		fmt.Fprintf(&config, "          p%d: {}\n", i)
	}
	c.Apply(t, config.String())
	for i := range count {
		taps = append(taps, c.Hosts[i%len(c.Hosts)].TAP(t, fmt.Sprint("hooli/all/p", i)))
	}
	c.Settle(t)
	return taps
}

// wires has a capture of what enters each node, on each link.
type wires map[string][]rig.Capture

func tapWires(t *testing.T, c *rig.Cluster) wires {
	w := wires{}
	for _, link := range c.Lab.Links() {
		for name, device := range map[string]string{link.A: link.B, link.B: link.A} {
			node := c.Node(t, name)
			if node.Kind == lab.KindHost {
				device = lab.NIC
			}
			w[name] = append(w[name], node.Capture(t, device, lab.In))
		}
	}
	return w
}

// into returns the tunnelled frames of fans that have entered a node.
func (w wires) into(t *testing.T, node string) (frames []rig.Frame) {
	for _, capture := range w[node] {
		frames = append(frames, capture.Frames(t, func(f rig.Frame) bool {
			udp := layersOf[*layers.UDP](f)
			return len(udp) == 2 && udp[0].DstPort == encap.DefaultPort && udp[1].DstPort == rig.DiscardPort
		})...)
	}
	return frames
}

// layersOf returns a frame's layers of one kind, outermost first.
func layersOf[L gopacket.Layer](f rig.Frame) (found []L) {
	for _, layer := range f.Packet().Layers() {
		if l, ok := layer.(L); ok {
			found = append(found, l)
		}
	}
	return found
}

func addressesOf(ip *layers.IPv4) (src, dst netip.Addr) {
	return netip.AddrFrom4([4]byte(ip.SrcIP)), netip.AddrFrom4([4]byte(ip.DstIP))
}

func expectVL2Headers(t *testing.T, c *rig.Cluster, w wires, from, to *rig.Host) {
	t.Helper()
	for node := range w {
		for _, frame := range w.into(t, node) {
			ips := layersOf[*layers.IPv4](frame)
			if src, dst := addressesOf(ips[len(ips)-2]); src != from.Address || dst != to.Address {
				t.Fatalf("at %s, the envelope does not name the two hosts:\n%s", node, frame)
			}
			src, dst := addressesOf(ips[0])
			bounced := len(ips) == 3 && vlb.DefaultSources.Contains(src) && slices.Contains(lab.Anycast(c.Options.Anycast), dst)
			if isTop(node) && bounced != (c.Options.Anycast > 0) || node == to.Name && len(ips) != 2 {
				t.Fatalf("with %d anycast addresses, %s received\n%s", c.Options.Anycast, node, frame)
			}
		}
	}
	if c.Options.Anycast > 0 && rig.OldKernel() {
		rig.Mentions(t, c.Node(t, "spine1").Sh(t, "ip -d link show up type ipip"), "local "+lab.Anycast(1)[0].String())
	}
}

// edgeOf returns the name and the MAC of a host's switch.
func edgeOf(t *testing.T, c *rig.Cluster, h *rig.Host) (string, encap.MAC) {
	t.Helper()
	links := c.Lab.Links()
	edge := links[slices.IndexFunc(links, func(l lab.Link) bool { return l.A == h.Name })].B
	var config struct{ Bridging struct{ MAC encap.MAC } }
	rig.Check(t, json.Unmarshal([]byte(c.Weft(t, "fabric", "config", edge, "--format", "json")), &config))
	return edge, config.Bridging.MAC
}

func expectNetLordHeaders(t *testing.T, c *rig.Cluster, w wires, from, to *rig.Host) {
	t.Helper()
	ingress, srcMAC := edgeOf(t, c, from)
	egress, dstMAC := edgeOf(t, c, to)
	type route struct {
		VLAN     uint16
		Switches []string
	}
	plan, err := lab.Query[struct{ Paths []route }](rig.Context(t), c.Server.Node, "fabric", "plan")
	rig.Check(t, err)
	routes := slices.DeleteFunc(plan.Paths, func(r route) bool {
		a, b := r.Switches[0], r.Switches[len(r.Switches)-1]
		return (a != ingress || b != egress) && (a != egress || b != ingress)
	})

	port := spain.PortPrefix(netip.Prefix{}, to.Name) // the lab names a port after its peer
	for node := range w {
		for _, frame := range w.into(t, node) {
			link, tags, ip := layersOf[*layers.Ethernet](frame)[0], layersOf[*layers.Dot1Q](frame), layersOf[*layers.IPv4](frame)[0]
			src, dst := addressesOf(ip)
			if vni := layersOf[*layers.VXLAN](frame)[0].VNI; src != from.Address || !port.Contains(dst) || dst.As4()[3] != byte(vni) || ip.Flags != layers.IPv4DontFragment {
				t.Fatalf("at %s, the outer IP header does not name the port %s and the tenant:\n%s", node, port, frame)
			}
			if node == to.Name {
				if encap.MAC(link.DstMAC) != spain.HostMAC || len(tags) > 0 {
					t.Fatalf("%s did not route this to %s:\n%s", egress, node, frame)
				}
				continue
			}
			planned := func(r route) bool { return r.VLAN == tags[0].VLANIdentifier && slices.Contains(r.Switches, node) }
			if encap.MAC(link.SrcMAC) != srcMAC || encap.MAC(link.DstMAC) != dstMAC || len(tags) != 1 || !slices.ContainsFunc(routes, planned) {
				t.Fatalf("%s received a frame that is not from %s to %s along one of %v:\n%s", node, srcMAC, dstMAC, routes, frame)
			}
		}
	}
	if len(w.into(t, ingress)) == 0 || len(w.into(t, to.Name)) == 0 {
		t.Error("the captures missed the flows")
	}
}

func TestLabTakesWhatFabricConfigPrints(t *testing.T) {
	for _, kind := range []lab.SwitchKind{lab.SwitchLinux, lab.SwitchFRR} {
		l := bareLab(t, lab.Config{Topology: lab.LeafSpine(2, 2), Switches: kind, Fabric: model.Fabric{Anycast: lab.Anycast(1)}})
		file, err := l.FabricFile()
		rig.Check(t, err)
		for _, n := range l.Nodes(lab.KindSwitch) {
			config := func(format string) string {
				out, err := n.Output(rig.Context(t), "weft", "fabric", "config", n.Name, "-f", file, "--format", format,
					"--gateway", "leaf1:host1=172.16.1.1/24", "--gateway", "leaf2:host2=172.16.2.1/24")
				rig.Check(t, err)
				return out
			}
			given, err := os.ReadFile(n.ConfigFile())
			rig.Check(t, err)
			if want := config(map[lab.SwitchKind]string{lab.SwitchLinux: "json", lab.SwitchFRR: "frr"}[kind]); string(given) != want {
				t.Errorf("%s was given\n%s\nand weft fabric config prints\n%s", n.Name, given, want)
			}
			if kind == lab.SwitchLinux {
				before := runOn(t, n, showRouter)
				runOn(t, n, config("linux"))
				if after := runOn(t, n, showRouter); after != before {
					t.Errorf("the format json gave %s\n%s\nand the format linux\n%s", n.Name, before, after)
				}
			}
		}
	}
}
