package vmtest

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

func located(topology string, mode model.Mode) rig.Options {
	return rig.Options{Topology: topology, Mode: mode, Switches: lab.SwitchOVS}
}

func TestLocationsCrossATree(t *testing.T) {
	if rig.OldKernel() { // only that is sure to route MPLS
		crossTrees(t, rig.Options{Topology: "fat-tree:2", Mode: model.ModeLESS, Labels: model.LabelsMPLS, Switches: lab.SwitchLinux, Wire: true})
		return
	}
	mpls, heard := located("leaf-spine:2x2", model.ModeLESS), located("leaf-spine:2x2", model.ModeTorii)
	mpls.Labels, heard.LLDP = model.LabelsMPLS, true
	crossTrees(t, located("fat-tree:2", model.ModeLESS), mpls, heard, located("leaf-spine:2x2", model.ModePortLand))
}

// crossTrees has every host, and its guest, reach every other. It then reads the
// headers of many flows from the first to the last, and what the switches hold.
func crossTrees(t *testing.T, setups ...rig.Options) {
	for _, options := range setups {
		t.Run(fmt.Sprint(options.Mode, options.Labels, "-", nameOf(options)), func(t *testing.T) {
			if options.Topology != "fat-tree:4" {
				t.Parallel()
			}
			c := rig.New(t, options)
			before, taps := switchRules(t, c), spreadTAPs(t, c, len(c.Hosts))
			for _, from := range taps {
				for _, to := range taps {
					if from != to {
						expectReach(t, from, to)
					}
				}
			}
			for _, n := range c.Lab.Nodes(lab.KindSwitch) { // as after any change
				runOn(t, n, "sh "+n.ConfigFile())
			}
			first, last := c.Hosts[0], c.Hosts[len(c.Hosts)-1]
			for _, h := range c.Hosts[1:] {
				first.Ping(t, h.Address)
			}
			c.Apply(t, twins)
			a, b := first.Guest(t, "acme/web/a"), last.Guest(t, "acme/web/b")
			if options.Mode != model.ModeLESS && a.MTU != 1500 {
				t.Errorf("the guests' MTU is %d", a.MTU)
			}
			talk(t, a, b)

			w := tapWires(t, c)
			newFan(t, taps[0], taps[len(taps)-1]).until(t, first, "the flows cross every spine and core", func([]path) bool {
				return !slices.ContainsFunc(c.Lab.Nodes(lab.KindSwitch), func(n *lab.Node) bool { return isTop(n.Name) && len(w.fanned(t, n.Name)) == 0 })
			})
			expectLocationHeaders(t, c, w, first, last)
			if after := switchRules(t, c); after != before {
				t.Errorf("before there were guests, the switches had\n%s\nand now\n%s", before, after)
			}
			expectOnlyHostsLearned(t, c)
		})
	}
}

// fanned returns the frames of fans that have entered a node, in an envelope or not.
func (w wires) fanned(t *testing.T, node string) (frames []rig.Frame) {
	for _, capture := range w[node] {
		frames = append(frames, capture.Frames(t, func(f rig.Frame) bool {
			return slices.ContainsFunc(layersOf[*layers.UDP](f), func(udp *layers.UDP) bool { return udp.DstPort == rig.DiscardPort })
		})...)
	}
	return frames
}

// A trail is a path, as weft fabric plan has it.
type trail struct {
	Name     string
	Src, Dst encap.MAC
	Switches []string
}

// labelsAt returns what is left of the route of a trail in mode less, when it enters one of its nodes.
func (p trail) labelsAt(node string) (labels []int) {
	ports := strings.Split(strings.TrimPrefix(p.Name, "ports "), ".")
	for _, port := range ports[slices.Index(p.Switches, node):] {
		number, _ := strconv.Atoi(port)
		labels = append(labels, 100+number)
	}
	return labels
}

func expectLocationHeaders(t *testing.T, c *rig.Cluster, w wires, from, to *rig.Host) {
	t.Helper()
	plan, err := lab.Query[struct{ Paths []trail }](rig.Context(t), c.Server.Node, "fabric", "plan", from.Name, to.Name)
	rig.Check(t, err)
	for node := range w {
		for _, frame := range w.fanned(t, node) {
			var labels []int
			for _, tag := range layersOf[*layers.Dot1Q](frame) {
				labels = append(labels, int(tag.VLANIdentifier))
			}
			for _, label := range layersOf[*layers.MPLS](frame) {
				labels = append(labels, int(label.Label))
			}
			dst, src := encap.MAC(frame[:6]), encap.MAC(frame[6:12])
			isGuests := func(got, place encap.MAC) bool {
				return slices.Equal(got[:4], place[:4]) && binary.BigEndian.Uint16(got[4:]) != 0
			}
			planned := func(p trail) bool {
				p.Switches = append(slices.Clip(p.Switches), to.Name)
				switch {
				case !slices.Contains(p.Switches, node):
					return false
				case c.Options.Mode != model.ModeLESS:
					return isGuests(src, p.Src) && isGuests(dst, p.Dst) && labels == nil && !isVXLAN(frame)
				}
				routed := c.Options.Switches == lab.SwitchLinux && node != p.Switches[0] // a router writes MACs of its own
				return (routed || src == p.Src && dst == p.Dst) && slices.Equal(labels, p.labelsAt(node)) && isVXLAN(frame)
			}
			if !slices.ContainsFunc(plan.Paths, planned) {
				t.Fatalf("%s received a frame that is on none of %v:\n%s", node, plan.Paths, frame)
			}
		}
	}
	if len(w.fanned(t, to.Name)) == 0 {
		t.Error("the captures missed the flows")
	}
}

// switchRules returns what all switches forward by, and what they would be given now.
func switchRules(t *testing.T, c *rig.Cluster) string {
	show := "ovs-ofctl -O OpenFlow15 --no-stats dump-flows weft0 | sort"
	if c.Options.Switches == lab.SwitchLinux {
		show = "ip -f mpls route"
	}
	var all strings.Builder
	for _, n := range c.Lab.Nodes(lab.KindSwitch) {
		fmt.Fprintln(&all, n.Name, c.Node(t, n.Name).Sh(t, show), c.Weft(t, "fabric", "config", n.Name))
	}
	return all.String()
}

func expectOnlyHostsLearned(t *testing.T, c *rig.Cluster) {
	t.Helper()
	const hosts = "00:00:5e:00:53:" // as the lab's NICs start
	for _, n := range c.Lab.Nodes(lab.KindSwitch) {
		table := macTable(t, c, n.Name, false)
		rig.Mentions(t, table, hosts)
		for line := range strings.Lines(table) {
			if strings.Contains(line, ":") && !strings.Contains(line, hosts) && !strings.Contains(line, "permanent") {
				t.Errorf("%s has learned more than the hosts: %s", n.Name, line)
			}
		}
	}
}

func TestPortLandOutlastsALostCarrier(t *testing.T) {
	t.Parallel()
	c := rig.New(t, located("leaf-spine:2x3", model.ModePortLand))
	taps := spreadTAPs(t, c, 2)
	outlastEachLink(t, c, taps[0], taps[1])

	// With every way to a leaf gone, its frames take one detour, and no more.
	rig.Check(t, c.Lab.Cut("leaf2", "spine1"))
	rig.Check(t, c.Lab.Cut("leaf2", "spine2"))
	w := wires{"leaf3": {c.Node(t, "leaf3").Capture(t, "spine1", lab.In), c.Node(t, "leaf3").Capture(t, "spine2", lab.In)}}
	f, sent := newFan(t, taps[0], taps[1]), 0
	rig.Eventually(t, "frames are turned aside", func() bool {
		sent += len(f.frames)
		return !f.whole(t) && len(w.fanned(t, "leaf3")) > 0
	})
	c.Hosts[0].Ping(t, c.Hosts[2].Address)
	if got := len(w.fanned(t, "leaf3")); got > sent {
		t.Errorf("of %d frames, leaf3 has seen %d", sent, got)
	}

	host := c.Hosts[0]
	host.Sh(t, "ip link set dev eth0 address 7e:00:00:00:00:01")
	awaitWarning(t, host, "uplink-mac", "7e:00:00:00:00:01", "location addresses")
}

// outlastEachLink cuts the links between switches one at a time, and has all flows arrive both ways.
func outlastEachLink(t *testing.T, c *rig.Cluster, a, b *rig.TAP) {
	out, back := newFan(t, a, b), newFan(t, b, a)
	for _, link := range c.Lab.Links() {
		if c.Node(t, link.A).Kind == lab.KindHost {
			continue
		}
		rig.Check(t, c.Lab.Cut(link.A, link.B))
		rig.Eventually(t, "all flows arrive without "+link.A+" to "+link.B, func() bool { return out.whole(t) && back.whole(t) })
		rig.Check(t, c.Lab.Mend(link.A, link.B))
	}
}

func TestToriiDropsWhatNoRuleIsFor(t *testing.T) {
	t.Parallel()
	c := rig.New(t, located("leaf-spine:2x2", model.ModeTorii))
	taps := spreadTAPs(t, c, 2)
	f := newFan(t, taps[0], taps[1])
	f.until(t, c.Hosts[0], "all paths are live", allLive)

	// As if the switch had been set up before its host was cabled.
	c.Node(t, "leaf2").Sh(t, "ovs-ofctl -O OpenFlow15 del-flows weft0 table=1,dl_dst=02:00:00:00:00:00/03:00:00:00:00:00")
	rig.Eventually(t, "the flows are lost", func() bool { return !f.whole(t) && len(taps[1].Drain(t)) == 0 })
	w := tapWires(t, c)
	f.whole(t)
	c.Hosts[0].Ping(t, c.Hosts[1].Address)
	if arrived, returned := w.fanned(t, "host2"), w.fanned(t, "host1"); len(w.fanned(t, "leaf2")) == 0 || len(arrived)+len(returned) > 0 {
		t.Errorf("leaf2 got %d frames, and flooded %d", len(w.fanned(t, "leaf2")), len(arrived)+len(returned))
	}
	expectOnlyHostsLearned(t, c)
}

func TestTreesGainALinkUnderTraffic(t *testing.T) {
	t.Parallel()
	c := rig.New(t, located("leaf-spine:2x2", model.ModeLESS))
	host, taps := c.Hosts[0], spreadTAPs(t, c, 2)
	c.Apply(t, twins)
	a, b := host.Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	a.Ping(t, b.IPv4)
	flow := a.Flow(t, b, b.IPv4)
	flow.Advance(t)
	rig.Check(t, c.Lab.Recable(t.Context(), append(c.Lab.Links(), lab.Link{A: "leaf1", B: "spine1", PortA: "extra1", PortB: "extra1"})))
	newFan(t, taps[0], taps[1]).until(t, host, "the new path is live", func(paths []path) bool { return allLive(paths) && len(paths) == 3 })
	flow.Finish(t)
	host.Ping(t, c.Hosts[1].Address)
}
