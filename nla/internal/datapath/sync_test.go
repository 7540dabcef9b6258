package datapath

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/vishvananda/netlink"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/lastrun"
	"weft/internal/model"
	"weft/internal/nstest"
)

// TestStepsEndWhereAFreshStartWould holds that the kernel's tables depend on
// the last state alone, whatever came before it.
func TestStepsEndWhereAFreshStartWould(t *testing.T) {
	h := newHost(t, Options{})
	all := h.state
	names := slices.Sorted(maps.Keys(all.View.Ports))
	rapid.Check(t, func(r *rapid.T) {
		s := all
		s.View = &model.View{Hosts: all.View.Hosts, Networks: map[model.NetworkName]model.Network{}, Ports: map[model.PortName]model.Port{}}
		for _, name := range rapid.SliceOfDistinct(rapid.SampledFrom(names), rapid.ID).Draw(r, "ports") {
			p := all.View.Ports[name]
			p.Binding.HostID = rapid.SampledFrom([]model.HostID{0, 1, 2, model.MaxHosts}).Draw(r, "host")
			p.SourceCheck = rapid.SampledFrom([]model.SourceCheck{"", model.SourceCheckLog, model.SourceCheckOff}).Draw(r, "check")
			if n := rapid.Uint16Range(0, 3).Draw(r, "number"); n != 0 {
				p.Numbers = []model.PortNumber{{Host: p.Binding.HostID | 1, Number: n<<8 | uint16(slices.Index(names, name)), Since: 1}}
			}
			p.IPs = p.IPs[:rapid.IntRange(0, len(p.IPs)).Draw(r, "ips")]
			s.View.Ports[name], s.View.Networks[name.Network()] = p, all.View.Networks[name.Network()]
		}
		if rapid.Bool().Draw(r, "alone") {
			s.View.Hosts, s.Routes = nil, nil
		}
		s.Guests = all.Guests[rapid.IntRange(0, 1).Draw(r, "departed"):]
		nstest.Check(t, h.Sync(s))

		var kernel tables
		nstest.Check(t, kernel.open(h.objects.Maps))
		got := contents{
			kernel.devices.have, kernel.ports.have, kernel.places.have, kernel.owners.have, kernel.networks.have, kernel.audiences.have, kernel.senders.have, kernel.hosts.have, kernel.routes.have,
			kernel.ways.have, kernel.remotes.have, kernel.services.have, kernel.mappings.have, kernel.entrances.have, kernel.forbidden.have,
			kernel.stations.have, kernel.numbers.have, kernel.treePath.have,
		}
		if diff := cmp.Diff(compile(s, nil).contents, got, cmp.AllowUnexported(contents{}), cmpopts.EquateComparable(bpfPort{}, bpfListing{}, bpfOwner{}, bpfMembers{}, bpfEnds{}, bpfWay{}, bpfRemote{}, bpfMapping{}, bpfStation{}, bpfNumbered{})); diff != "" {
			r.Fatalf("the kernel's tables differ (-want +got):\n%s", diff)
		}
	})
}

// expectForwarding checks each kind of program, and the slow path.
func (h *host) expectForwarding(t *testing.T) {
	t.Helper()
	guest := h.guests["acme/plain/a"]
	guest.send(t, udp4(a, c))
	h.expectTunnelled(t, there, plainVNI, udp4(a, c))
	for _, frame := range [][]byte{udp4(c, a), exotic(c, a)} {
		h.uplink.send(t, arriving(there, plainVNI, frame))
		guest.expect(t, frame)
	}
	h.expectDrop(t, guest, "unknown-destination", func() { h.viaAgent(t, guest, udp4(a, idle)) })
}

func TestSuccessorTakesOverInPlace(t *testing.T) {
	h := newHost(t, Options{})
	guest, neighbour := h.guests["acme/web/a"], h.guests["acme/web/b"]
	pass := func() {
		t.Helper()
		guest.send(t, udp4(a, b))
		neighbour.expect(t, udp4(a, b))
	}
	pass()
	nstest.Check(t, h.Close())
	pass()
	h.open(t)
	pass()
	h.sync(t)
	pass()
	h.expectForwarding(t)
	if got, err := h.Traffic(guest.slot); err != nil || got.SentPackets != 4 {
		t.Errorf("the counters are %+v (%v), want all 4 frames", got, err)
	}

	if _, err := Open(h.opts); err == nil || !strings.Contains(err.Error(), "another weft process") {
		t.Errorf("opening it twice gave %v", err)
	}
}

func TestTablesGrow(t *testing.T) {
	h := newHost(t, Options{})
	pins := func() int {
		entries, err := os.ReadDir(h.opts.PinDir)
		nstest.Check(t, err)
		return len(entries)
	}
	before := pins()
	var last endpoint
	for n := range 2 * least.addresses {
		last = endpoint{mac: encap.MAC{2, 1, 0, 0, byte(n >> 8), byte(n)}, ip4: netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)})}
		name := model.PortName(fmt.Sprint("acme/web/", n))
		h.state.View.Ports[name] = model.Port{Name: name, MAC: last.mac, IPs: []netip.Addr{last.ip4}, Binding: model.Binding{HostID: 2}}
	}
	h.sync(t)
	h.guests["acme/web/a"].send(t, udp4(a, last))
	h.expectTunnelled(t, there, webVNI, udp4(a, last))
	h.expectForwarding(t)
	if after := pins(); after != before {
		t.Errorf("there are %d pins, want %d as before: the small tables should be gone", after, before)
	}
}

func TestDamageIsRepaired(t *testing.T) {
	h := newHost(t, Options{})
	named := func(name string) netlink.Link {
		link, err := netlink.LinkByName(name)
		nstest.Check(t, err)
		return link
	}
	for name, damage := range map[string]func() error{
		"the tunnel deleted":   func() error { return netlink.LinkDel(named("weft-vx4789")) },
		"the tunnel down":      func() error { return netlink.LinkSetDown(named("weft-vx4789")) },
		"the TAP deleted":      func() error { return netlink.LinkDel(named("weft-slow")) },
		"the TAP down":         func() error { return netlink.LinkSetDown(named("weft-slow")) },
		"the uplink's program": func() error { return h.dir.Detach(h.state.Uplink.Ifindex) },
		"all programs, and the pins": func() error {
			return h.dir.Remove()
		},
	} {
		t.Log(name)
		if !h.Intact() {
			t.Fatal("it is not intact to begin with")
		}
		nstest.Check(t, damage())
		if h.Intact() {
			t.Fatal("the damage went unnoticed")
		}
		h.sync(t)
		h.expectForwarding(t)
	}
}

func TestDepartedGuestLeavesNothingBehind(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests["acme/web/a"]
	h.expectDrop(t, guest, "ethertype", func() { guest.send(t, exotic(a, b)) })

	// It leaves while no agent runs.
	nstest.Check(t, h.Close())
	h.open(t)
	h.state.Guests = slices.DeleteFunc(h.state.Guests, func(g Guest) bool { return g.Slot == guest.slot })
	h.sync(t)

	if isUp(t, guest) {
		t.Error("its device is still up")
	}
	if attached, err := h.dir.Devices(); err != nil || slices.Contains(attached, guest.link.Attrs().Index) {
		t.Errorf("its device is among those with programs: %v (%v)", attached, err)
	}
	if traffic, err := h.Traffic(guest.slot); err != nil || traffic != (Traffic{}) || h.drops(t, guest.slot, "ethertype") != (Drop{}) {
		t.Errorf("its slot still has counts: %+v (%v)", traffic, err)
	}
}

func isUp(t *testing.T, w *wire) bool {
	link, err := netlink.LinkByIndex(w.link.Attrs().Index)
	nstest.Check(t, err)
	return link.Attrs().Flags&net.FlagUp != 0
}

func TestRemove(t *testing.T) {
	h := newHost(t, Options{DataDir: "/some where/data"})
	if pinDir, dataDir := lastrun.Dirs(); pinDir != h.opts.PinDir || dataDir != h.opts.DataDir {
		t.Errorf("lastrun.Dirs() = %q, %q", pinDir, dataDir)
	}
	nstest.Check(t, h.Remove())

	links, err := netlink.LinkList()
	nstest.Check(t, err)
	if i := slices.IndexFunc(links, func(l netlink.Link) bool { return IsOwnDevice(l.Attrs().Name) }); i >= 0 {
		t.Errorf("%s is left", links[i].Attrs().Name)
	}
	qdiscs, err := netlink.QdiscList(nil)
	nstest.Check(t, err)
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
		t.Error("a queueing discipline is left")
	}
	if _, err := os.Stat(h.opts.PinDir); err == nil {
		t.Error("the pins are left")
	}
	if !isUp(t, h.uplink) || isUp(t, h.guests["acme/web/a"]) {
		t.Error("the uplink should be up, and the guests down")
	}
	stack := stackSockets(t, h.uplink)
	h.uplink.send(t, arriving(there, webVNI, udp4(c, a)))
	eventually(t, "the host's stack gets a tunnel's packet", func() bool { return reachedStack(stack) })
}

func TestTunnelPortThatIsTaken(t *testing.T) {
	h := newHost(t, Options{})
	const port = 8472
	other := &netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: "other", Flags: net.FlagUp}, VxlanId: 1, Port: port}
	nstest.Check(t, netlink.LinkAdd(other))
	h.state.View.Fabric.VXLANPort = port
	if err := h.Sync(h.state); err == nil || !strings.Contains(err.Error(), "port 8472 is in use") || !strings.Contains(err.Error(), "--vxlan-port") {
		t.Fatalf("Sync gave %v, want the clash and its remedy", err)
	}

	// The other device keeps its packets, and guests here still talk.
	stack := stackSockets(t, h.uplink)
	packet := patched(arriving(there, webVNI, udp4(c, a)), 14+20+2, port>>8, port&0xff)
	h.uplink.send(t, packet)
	eventually(t, "the host's stack gets the packet", func() bool { return reachedStack(stack) })
	h.guests["acme/web/b"].send(t, udp4(b, a))
	h.guests["acme/web/a"].expect(t, udp4(b, a))

	nstest.Check(t, netlink.LinkDel(other))
	h.sync(t)
	h.uplink.send(t, packet)
	h.guests["acme/web/a"].expect(t, udp4(c, a))
	if _, err := netlink.LinkByName("weft-vx4789"); err == nil {
		t.Error("the old port's device is left")
	}
}
