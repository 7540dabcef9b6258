package vmtest

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

func allLive(paths []path) bool {
	return count(paths, func(p path) bool { return p.Watched && p.State != "live" }) == 0 && count(paths, func(p path) bool { return p.Watched }) > 1
}

// macTable returns what a switch has learned, and with flush has it forget that first.
func macTable(t *testing.T, c *rig.Cluster, name string, flush bool) string {
	t.Helper()
	forget, show := "ovs-appctl fdb/flush >/dev/null; ", "ovs-appctl fdb/show weft0"
	if c.Options.Switches == lab.SwitchLinux {
		forget, show = "ip link set dev weft0 type bridge fdb_flush; ", "bridge fdb show br weft0"
	}
	if flush {
		show = forget + show
	}
	return c.Node(t, name).Sh(t, show)
}

func TestSwitchesInSPAINNeverFloodAndALinkIsLeft(t *testing.T) {
	c := rig.New(t, bridges("leaf-spine:2x3", false))
	host, taps := c.Hosts[0], spreadTAPs(t, c, 2)
	f := newFan(t, taps[0], taps[1])
	f.until(t, host, "all paths are live", allLive)

	// Probes would teach the switches again at once.
	for _, h := range c.Hosts[:2] {
		rig.Eventually(t, h.Name+" is idle", func() bool { return count(pathsOf(t, h), func(p path) bool { return p.Watched }) == 0 })
	}
	for _, n := range c.Lab.Nodes(lab.KindSwitch) {
		macTable(t, c, n.Name, true)
	}
	w := tapWires(t, c)
	f.until(t, host, "the flows cross both spines", func([]path) bool { return len(w.into(t, "spine1")) > 0 && len(w.into(t, "spine2")) > 0 })
	// The hosts' own frames do flood, and this one follows all the others.
	host.Ping(t, c.Hosts[2].Address)
	w["host3"][0].Expect(t, "a broadcast", rig.Has(layers.LayerTypeARP))
	for _, bystander := range slices.Concat(w["leaf3"], w["host3"]) {
		if flooded := bystander.Frames(t, isVXLAN); len(flooded) > 0 {
			t.Fatalf("%d frames were flooded, such as\n%s", len(flooded), flooded[0])
		}
	}

	for _, cut := range []func(a, b string) error{c.Lab.CutSilently, c.Lab.Cut} {
		rig.Check(t, cut("leaf2", "spine1"))
		f.until(t, host, "the flows have left the link", func(paths []path) bool { return count(paths, isDead) == 1 })
		rig.Check(t, c.Lab.Mend("leaf2", "spine1"))
		f.until(t, host, "all paths are live again", allLive)
	}
	rig.Check(t, c.Lab.Cut("host2", "leaf2"))
	rig.Check(t, c.Lab.Mend("host2", "leaf2"))
	f.until(t, host, "the host is back", allLive)
}

func TestSwitchesInSPAINAreRecabledUnderTraffic(t *testing.T) {
	c := rig.New(t, bridges("leaf-spine:2x2", false))
	host, taps := c.Hosts[0], spreadTAPs(t, c, 2)
	f := newFan(t, taps[0], taps[1])
	live := func(want int) func([]path) bool {
		return func(paths []path) bool { return allLive(paths) && len(paths) == want }
	}
	f.until(t, host, "both paths are live", live(2))
	c.Apply(t, twins)
	a, b := host.Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	a.Ping(t, b.IPv4)

	recable := func(links []lab.Link, paths int) (flows []*rig.Flow) {
		for range 2 {
			flows = append(flows, a.Flow(t, b, b.IPv4), b.Flow(t, a, a.IPv4))
		}
		flows[0].Advance(t)
		rig.Check(t, c.Lab.Recable(t.Context(), links))
		f.until(t, host, "the new plan's paths are live", live(paths))
		return flows
	}
	for _, flow := range recable(append(c.Lab.Links(), lab.Link{A: "leaf1", B: "leaf2"}), 3) {
		flow.Finish(t)
	}
	direct := wires{"leaf2": {c.Node(t, "leaf2").Capture(t, "leaf1", lab.In)}}
	f.until(t, host, "flows take the new link", func([]path) bool { return len(direct.into(t, "leaf2")) > 0 })

	// The VLAN that reaches everything has this link, and its repair may cost some packets.
	for _, flow := range recable(slices.DeleteFunc(c.Lab.Links(), func(l lab.Link) bool { return l.A == "leaf2" && l.B == "spine1" }), 2) {
		flow.Advance(t)
	}
	host.AwaitReply(t, c.Hosts[1].Address)
}

func TestPortThatOnlyLLDPNamesGetsItsRoute(t *testing.T) {
	c := rig.New(t, bridges("leaf-spine:1x2", true))
	config := func() string { return c.Weft(t, "fabric", "config", "leaf2", "--format", "ovs") }
	listed := config()
	file, err := c.Lab.FabricFile()
	rig.Check(t, err)
	text, err := os.ReadFile(file)
	rig.Check(t, err)
	rig.Mentions(t, string(text), "host2")
	c.Apply(t, regexp.MustCompile(`, host-ports: [^}]*`).ReplaceAllString(string(text), ""))
	if exported := c.Weft(t, "export"); strings.Contains(exported, "host2") {
		t.Fatalf("the file still names the port:\n%s", exported)
	}
	if heard := config(); heard != listed {
		t.Errorf("with the port in the file, leaf2 gets\n%s\nand without\n%s", listed, heard)
	}
}

func TestNoSwitchLearnsAGuestsMAC(t *testing.T) { learnNoGuests(t, 40) }

func learnNoGuests(t *testing.T, ports int) {
	c := rig.New(t, bridges("leaf-spine:2x4", false))
	taps := spreadTAPs(t, c, ports)
	for i, from := range taps {
		expectReach(t, from, taps[(i+1)%len(taps)])
	}
	for _, from := range taps[:len(c.Hosts)] {
		broadcast := from.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "to all")
		from.Send(t, broadcast)
		for _, to := range taps {
			if to != from {
				to.Expect(t, "the broadcast", rig.Is(broadcast))
			}
		}
	}
	// This shows that the switches do learn.
	c.Hosts[0].Ping(t, c.Hosts[1].Address)
	hostMAC := strings.TrimSpace(c.Hosts[0].Sh(t, "cat /sys/class/net/eth0/address"))

	for _, n := range c.Lab.Nodes(lab.KindSwitch) {
		table := macTable(t, c, n.Name, false)
		rig.Mentions(t, table, hostMAC)
		learned := map[encap.MAC]bool{}
		for word := range strings.FieldsSeq(table) {
			if mac, err := encap.ParseMAC(word); err == nil {
				learned[mac] = true
			}
		}
		if i := slices.IndexFunc(taps, func(tap *rig.TAP) bool { return learned[tap.MAC] }); i >= 0 || len(learned) > 2*len(c.Hosts) {
			t.Errorf("with %d ports, %s has learned more than hosts and edge switches:\n%s", ports, n.Name, table)
		}
	}
}
