package vmtest

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/lldpdu"
	"weft/internal/model"
	"weft/internal/switchd/protocol"
	"weft/vmtest/internal/rig"
)

var discoveredModes = []model.Mode{model.ModeLESS, model.ModeTorii, model.ModePortLand}

// TestBlankSwitchesMakeAFabric starts 20 switches in a random order, with no file to describe them.
func TestBlankSwitchesMakeAFabric(t *testing.T) {
	t.Parallel()
	for _, mode := range discoveredModes {
		t.Run(string(mode), func(t *testing.T) {
			c := rig.New(t, rig.Options{Topology: "fat-tree:4", Mode: mode, Switches: lab.SwitchWeft, Wire: true, NoFailover: true})
			// The tests use the first three hosts, so let those be in three pods.
			c.Hosts[1], c.Hosts[6], c.Hosts[2], c.Hosts[15] = c.Hosts[6], c.Hosts[1], c.Hosts[15], c.Hosts[2]
			testModeTable(t, c)
			t.Run("a guest can't speak", func(t *testing.T) { testGuestCannotSpeakToSwitches(t, c) })
			if mode == model.ModeLESS {
				t.Run("reroute", func(t *testing.T) { testLESSReroutes(t, c) })
			}
			if mode == model.ModeTorii {
				t.Run("repair", func(t *testing.T) { testToriiRepairs(t, c) })
				t.Run("broadcast round cuts", func(t *testing.T) { testToriiBroadcasts(t, c) })
			}
			t.Run("restart", func(t *testing.T) { testSwitchesRestart(t, c) })
			t.Run("every host", func(t *testing.T) { testGuestsCostSwitchesNothing(t, c) })
			if mode == model.ModePortLand {
				testPortLandsManager(t, c)
			}
			t.Run("doctor", func(t *testing.T) { expectSound(t, c) })
			t.Run("metrics", func(t *testing.T) { testSwitchMetrics(t, c) })
			t.Run("swapped cables", func(t *testing.T) { testSwappedCablesAreNamed(t, c) })
		})
	}
}

// everyHost is a network with some ports for each host, which are named after it.
func everyHost(c *rig.Cluster, each int) string {
	config := "tenants:\n  initech:\n    networks:\n      all:\n        subnets: [10.9.0.0/16]\n        ports:\n"
	for _, h := range c.Hosts {
		for i := range each {
			config += fmt.Sprintf("          %s-%d: {}\n", h.Name, i)
		}
	}
	return config
}

func testGuestsCostSwitchesNothing(t *testing.T, c *rig.Cluster) {
	sizes := func() map[string]int {
		entries := map[string]int{}
		for _, s := range c.Switches {
			for name, values := range s.Tables(t) {
				if !slices.Contains([]string{"drops", "echoes", "punt_budgets"}, name) { // arrays of a counter for each port
					entries[s.Node.Name+" "+name] = len(values)
				}
			}
		}
		return entries
	}
	var guests []*rig.TAP
	addGuests := func(i int) {
		for _, h := range c.Hosts {
			guests = append(guests, h.TAP(t, fmt.Sprintf("initech/all/%s-%d", h.Name, i)))
		}
		c.Settle(t)
		for _, from := range guests {
			for _, to := range guests {
				if from != to {
					awaitReach(t, from, to)
				}
			}
		}
	}
	c.Apply(t, everyHost(c, 3))
	addGuests(0)
	few := sizes()
	addGuests(1)
	addGuests(2)
	if len(few) == 0 {
		t.Fatal("the switches have pinned no tables")
	}
	for table, many := range sizes() {
		if many > few[table] {
			t.Errorf("%s had %d entries with 16 guests, and has %d with 48", table, few[table], many)
		}
	}
}

func testSwitchesRestart(t *testing.T, c *rig.Cluster) {
	a, b := c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	c.Settle(t)
	a.AwaitReply(t, b.IPv4)
	b.AwaitReply(t, a.IPv4)
	places := func() map[string][][]byte {
		all := map[string][][]byte{}
		for _, s := range c.Switches {
			all[s.Node.Name] = s.Tables(t)["place"]
		}
		return all
	}
	before, plan := places(), c.Weft(t, "fabric", "plan", "-o", "json")
	flows := []*rig.Flow{a.Flow(t, b, b.IPv4), b.Flow(t, a, a.IPv4)}
	advance := func() {
		for _, f := range flows {
			f.Advance(t)
		}
	}

	c.Server.Stop(t) // so that they have only their own records
	for i, s := range c.Switches {
		if i%2 == 0 {
			s.Stop(t)
		} else {
			s.Kill(t)
		}
	}
	advance()
	for _, s := range c.Switches {
		s.Start(t)
	}
	advance()
	if after := places(); !reflect.DeepEqual(after, before) {
		t.Errorf("the switches' places were %x, and are %x", before, after)
	}
	c.Server.Start(t)
	c.WaitHealthy(t)
	rig.Check(t, c.Lab.AwaitDiscovery(t.Context()))
	for _, f := range flows {
		f.Finish(t)
	}
	if after := c.Weft(t, "fabric", "plan", "-o", "json"); after != plan {
		t.Errorf("the plan was\n%s\nand is\n%s", plan, after)
	}
}

// An open network carries any frame, so only the envelope stands between its guests and the switch.
func testGuestCannotSpeakToSwitches(t *testing.T, c *rig.Cluster) {
	c.Apply(t, "tenants: {hooli: {networks: {open: {ports: {a: {}, b: {}}}}}}")
	from, to := c.Hosts[0].TAP(t, "hooli/open/a"), c.Hosts[1].TAP(t, "hooli/open/b")
	c.Settle(t)
	arrives := func(text string) {
		frame := from.Frame(t, to.MAC, protocol.EtherType, gopacket.Payload(text))
		rig.Eventually(t, "a frame crosses the fabric", func() bool {
			from.Send(t, frame)
			return len(to.Drain(t, rig.Is(frame))) > 0
		})
	}
	arrives("first")
	edge := c.Node(t, "edge1").Capture(t, c.Hosts[0].Name, lab.In)

	mark := []byte("from a guest")
	for _, kind := range []protocol.Kind{protocol.KindLDP, protocol.KindTorii, protocol.KindLESS, protocol.KindKeepalive} {
		frame := protocol.Message{Kind: kind, Body: mark}.Frame(from.MAC)
		from.Send(t, frame)
		from.Send(t, rig.Tagged(frame, layers.EthernetTypeDot1Q, 0))
	}
	from.Send(t, from.Frame(t, lldpdu.NearestBridge, layers.EthernetTypeLinkLayerDiscovery, gopacket.Payload(mark)))
	from.Send(t, from.Frame(t, to.MAC, layers.EthernetTypeMPLSUnicast, gopacket.Payload(mark)))
	arrives("last")

	marked := edge.Frames(t, func(f rig.Frame) bool { return bytes.Contains(f, mark) })
	if len(marked) == 0 {
		t.Fatal("the capture has none of the guest's frames")
	}
	for _, f := range marked {
		const envelope = 14 + encap.Overhead
		if encap.MAC(f) == lldpdu.NearestBridge || bytes.Index(f, mark) < envelope {
			t.Errorf("a guest's frame has reached the switch as it was sent:\n%s", f)
		}
	}
}

func testSwappedCablesAreNamed(t *testing.T, c *rig.Cluster) {
	c.Weft(t, "fabric", "check")
	right := c.Lab.Links()
	// The plugs of two cables change places in their upper switches, which are in two pods.
	wrong := slices.Clone(right)
	wrong[slices.Index(right, lab.Link{A: "edge1", B: "agg1"})] = lab.Link{A: "edge1", PortA: "agg1", B: "agg3", PortB: "edge3"}
	wrong[slices.Index(right, lab.Link{A: "edge3", B: "agg3"})] = lab.Link{A: "edge3", PortA: "agg3", B: "agg1", PortB: "edge1"}
	rig.Check(t, c.Lab.Recable(t.Context(), wrong))
	var said string
	defer func() { t.Logf("weft fabric check last said:\n%s", said) }()
	rig.Eventually(t, "weft fabric check names both cables", func() bool {
		out, err := c.Server.Node.Output(rig.Context(t), "weft", "fabric", "check")
		said = fmt.Sprint(out, err)
		names := func(a, b string) bool {
			return slices.ContainsFunc(strings.Split(said, "\n"), func(line string) bool { return strings.Contains(line, a) && strings.Contains(line, b) })
		}
		return err != nil && names("edge1:agg1", "agg3:edge3") && names("edge3:agg3", "agg1:edge1")
	})
	from, to := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	awaitReach(t, from, to)
	awaitReach(t, to, from)

	rig.Check(t, c.Lab.Recable(t.Context(), right))
	rig.Eventually(t, "weft fabric check passes again", func() bool {
		_, err := c.Server.Node.Output(rig.Context(t), "weft", "fabric", "check")
		return err == nil
	})
}

func TestSwitchesFollowTheModeAndTheirCables(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Mode: model.ModePortLand, Switches: lab.SwitchWeft})
	near, far := c.Hosts[0], c.Hosts[1]
	reach := func() {
		near.Sh(t, "ip neigh flush dev eth0")
		far.Sh(t, "ip neigh flush dev eth0")
		near.AwaitReply(t, far.Address)
	}
	for _, mode := range discoveredModes {
		var before []int // the logs name the first mode from the start
		for _, s := range c.Switches {
			before = append(before, len(s.Log()))
		}
		c.Weft(t, "fabric", "set", "--mode", string(mode), "--discover")
		for i, s := range c.Switches {
			rig.Eventually(t, s.String()+" has the mode", func() bool { return strings.Contains(s.Log()[before[i]:], "mode="+string(mode)) })
		}
		for _, cut := range []func(a, b string) error{c.Lab.Cut, c.Lab.CutSilently} {
			for _, spine := range []string{"spine1", "spine2"} {
				rig.Check(t, cut("leaf1", spine))
				reach()
				rig.Check(t, c.Lab.Mend("leaf1", spine))
			}
		}
	}

	// A switch that has lost its kernel's state and its place is given the same place again.
	leaf, node := c.Switch(t, "leaf2"), c.Node(t, "leaf2")
	place := leaf.Tables(t)["place"][0]
	rig.Mentions(t, node.Fails(t, 1, "weft", "switch", "reset", "--pin-dir", node.PinDir()), "stop the switch")
	leaf.Stop(t)
	node.Weft(t, "switch", "reset", "--pin-dir", node.PinDir())
	if left := slices.Collect(maps.Keys(leaf.Tables(t))); len(left) > 0 || strings.Contains(node.Sh(t, "ip link"), "PROMISC") {
		t.Errorf("a reset has left the tables %v, and\n%s", left, node.Sh(t, "ip link"))
	}
	rig.Check(t, os.WriteFile(filepath.Join(node.DataDir(), "switch.json"), []byte("{damaged"), 0o600))
	leaf.Start(t)
	rig.Eventually(t, "leaf2 has its place again", func() bool { return bytes.Equal(leaf.Tables(t)["place"][0], place) })
	reach()
}
