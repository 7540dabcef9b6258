package vmtest

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// twinRouters is two tenants with the same MACs and addresses, each with two networks on a router.
var twinRouters = func() string {
	const tenant = `
  %s:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {mac: "52:54:00:00:01:0a", ips: [10.0.1.10, "fd00:1::10"]}
          b: {mac: "52:54:00:00:01:0b", ips: [10.0.1.11, "fd00:1::11"]}
          c: {mac: "52:54:00:00:01:0c", ips: [10.0.1.12, "fd00:1::12"]}
          guarded: {security-groups: https}
      db:
        subnets: [10.0.2.0/24, "fd00:2::/64"]
        ports:
          d: {mac: "52:54:00:00:01:0a", ips: [10.0.2.10, "fd00:2::10"]}
    routers:
      main: {networks: [web, db]}
    security-groups:
      https:
        ingress: {protocol: tcp, dst-ports: 443}`
	return "tenants:" + fmt.Sprintf(tenant, "acme") + fmt.Sprintf(tenant, "globex") + "\n"
}()

// TestEveryModeServesGuestsAlike runs one table in each mode, on switches that are set up for it.
func TestEveryModeServesGuestsAlike(t *testing.T) {
	t.Parallel()
	for _, mode := range []model.Mode{model.ModeVLB, model.ModeSPAIN, model.ModeLESS, model.ModeTorii, model.ModePortLand} {
		t.Run(string(mode), func(t *testing.T) { testMode(t, rig.Options{Mode: mode}) })
	}
	t.Run("vlb with large networks", func(t *testing.T) { testMode(t, rig.Options{Mode: model.ModeVLB, Partial: true}) })
}

func testMode(t *testing.T, options rig.Options) *rig.Cluster {
	options.Topology, options.Wire = "leaf-spine:2x3", true
	c := rig.New(t, options)
	testModeTable(t, c)
	t.Run("doctor", func(t *testing.T) { testDoctorInMode(t, c) })
	return c
}

func testModeTable(t *testing.T, c *rig.Cluster) {
	c.Apply(t, twinRouters)
	for _, row := range []struct {
		name string
		test func(*testing.T, *rig.Cluster)
	}{
		{"isolation", testModeIsolates},
		{"broadcast", testModeBroadcasts},
		{"routing", testModeRoutes},
		{"firewall", testModeFilters},
		{"trace", testModeTraces},
		{"move", testModeMoves},
	} {
		t.Run(row.name, func(t *testing.T) { row.test(t, c) })
	}
	if (model.Fabric{Mode: c.Options.Mode}).NumbersPorts() {
		t.Run("another host's address", func(t *testing.T) { testEdgeHoldsAHostToItsAddress(t, c) })
	}
}

// awaitOwnWay waits until a guest's frames to another cross the fabric as its mode
// has them: with no header at all, if it rewrites.
func awaitOwnWay(t *testing.T, c *rig.Cluster, host *rig.Host, from, to *rig.TAP) {
	t.Helper()
	awaitReach(t, from, to)
	if !(model.Fabric{Mode: c.Options.Mode}).NumbersPorts() {
		return
	}
	frame, sent := from.Datagram(t, to.MAC, to.IPv4, "bare"), host.Capture(t, lab.NIC, lab.Out)
	rig.Eventually(t, "a frame leaves "+host.Name+" with only its MACs changed", func() bool {
		from.Send(t, frame)
		to.Expect(t, "the frame, with its own MACs", rig.Is(frame))
		return len(sent.Frames(t, func(f rig.Frame) bool { return bytes.Equal(f[12:], frame[12:]) && !bytes.Contains(f, to.MAC[:]) })) > 0
	})
}

// fullSize returns a datagram as large as its network allows.
func fullSize(t *testing.T, from *rig.TAP, to encap.MAC, ip rig.Port, fill string) rig.Frame {
	return from.Datagram(t, to, ip.IPv4, string(bytes.Repeat([]byte(fill), from.MTU)[:from.MTU-20-8]))
}

func testModeIsolates(t *testing.T, c *rig.Cluster) {
	var senders, receivers []*rig.TAP
	for _, tenant := range []string{"acme", "globex"} {
		senders, receivers = append(senders, c.Hosts[0].TAP(t, tenant+"/web/a")), append(receivers, c.Hosts[1].TAP(t, tenant+"/web/b"))
	}
	c.Settle(t)
	if rewrites := (model.Fabric{Mode: c.Options.Mode}).NumbersPorts(); rewrites != (senders[0].MTU == 1500) {
		t.Errorf("guests have an MTU of %d", senders[0].MTU)
	}
	var frames []rig.Frame
	for i, from := range senders {
		// The first may come before the hosts have heard from each other.
		frames = append(frames, fullSize(t, from, receivers[i].MAC, receivers[i].Port, from.Path))
		from.Send(t, frames[i])
		receivers[i].Expect(t, "the first packet", rig.Is(frames[i]))
		awaitOwnWay(t, c, c.Hosts[0], from, receivers[i])
	}
	for i, from := range senders {
		from.Send(t, frames[i])
	}
	for i, to := range receivers {
		before := to.Until(t, frames[i])
		expectReach(t, senders[i], to)
		if strays := rig.Filter(append(before, to.Drain(t)...), rig.Is(frames[1-i])); len(strays) > 0 {
			t.Errorf("%s got the other tenant's packet", to.Path)
		}
	}
}

func testModeBroadcasts(t *testing.T, c *rig.Cluster) {
	from, twin := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "globex/web/b")
	members := []*rig.TAP{c.Hosts[1].TAP(t, "acme/web/b"), c.Hosts[2].TAP(t, "acme/web/c")}
	c.Settle(t)
	for _, to := range members {
		awaitOwnWay(t, c, c.Hosts[0], from, to)
	}
	for _, frame := range []rig.Frame{from.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "small"), fullSize(t, from, rig.Everyone.MAC, rig.Everyone, "large")} {
		from.Send(t, frame)
		for _, to := range members {
			to.Expect(t, "the broadcast", rig.Is(frame))
		}
		last := from.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "last")
		from.Send(t, last)
		for _, to := range members {
			if again := rig.Filter(to.Until(t, last), rig.Is(frame)); len(again) > 0 {
				t.Errorf("%s got a broadcast twice", to.Path)
			}
		}
		if strays := twin.Drain(t, rig.Is(frame)); len(strays) > 0 {
			t.Error("the other tenant got a broadcast")
		}
	}
}

func testModeRoutes(t *testing.T, c *rig.Cluster) {
	a, d := c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[2].Guest(t, "acme/db/d")
	c.Settle(t)
	a.Sh(t, "ip route replace default via 10.0.1.1; ip route replace default via fd00:1::1")
	d.Sh(t, "ip route replace default via 10.0.2.1; ip route replace default via fd00:2::1")
	seen := d.Capture(t, lab.NIC, lab.In)
	for _, ip := range d.IPs() {
		a.Ping(t, ip)
	}
	for _, f := range seen.Frames(t) {
		if !slices.Equal(f[6:12], model.GatewayMAC[:]) {
			t.Errorf("a routed guest got a frame that is not the gateway's:\n%s", f)
		}
	}
	for _, ip := range d.IPs() {
		a.Transfer(t, d.Node, ip, 2<<20)
		d.Transfer(t, a.Node, a.IPLike(ip), 2<<20)
	}
}

func testModeFilters(t *testing.T, c *rig.Cluster) {
	a, guarded := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/guarded")
	c.Settle(t)
	awaitOwnWay(t, c, c.Hosts[1], guarded, a)
	syn := func(port layers.TCPPort) rig.Frame {
		return a.Packet(t, guarded.MAC, guarded.IPv4, layers.IPProtocolTCP, &layers.TCP{SrcPort: 40000, DstPort: port, SYN: true})
	}
	awaitDenial(t, c.Hosts[1], guarded.Path, func() { a.Send(t, syn(22)) })
	a.Send(t, syn(443))
	if early := rig.Filter(guarded.Until(t, syn(443)), rig.Is(syn(22))); len(early) > 0 {
		t.Error("a packet that no rule allows has arrived")
	}
}

func testModeMoves(t *testing.T, c *rig.Cluster) {
	home, from, to := c.Hosts[0], c.Hosts[1], c.Hosts[2]
	sender, guest := home.TAP(t, "acme/web/a"), from.TAP(t, "acme/web/b")
	c.Settle(t)
	awaitOwnWay(t, c, home, sender, guest)
	next := prepare(t, to, guest)

	// The sender's tables still name the old host, and know nothing of the new one.
	home.Agent.Freeze(t)
	next.Send(t, rarp(t, next))
	guest.Close()
	awaitReach(t, sender, next)
	rig.Eventually(t, "the server knows of the move", func() bool { return hostOf(t, c, next.Path) == to.Name })
	for _, ends := range [][2]*rig.TAP{{sender, next}, {next, sender}} {
		frame := fullSize(t, ends[0], ends[1].MAC, ends[1].Port, "moved")
		ends[0].Send(t, frame)
		ends[1].Expect(t, "a packet of full size", rig.Is(frame))
	}

	home.Agent.Thaw(t)
	awaitOwner(t, c, next.Path, to)
	awaitOwnWay(t, c, home, sender, next)
	awaitOwnWay(t, c, to, next, sender)
}

// A host that has been recabled, and whose agent doesn't know, sends from another's location.
func testEdgeHoldsAHostToItsAddress(t *testing.T, c *rig.Cluster) {
	home, other := c.Hosts[0], c.Hosts[2]
	from, to := home.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	awaitOwnWay(t, c, home, from, to)
	frame, sent := from.Datagram(t, to.MAC, to.IPv4, "genuine"), home.Capture(t, lab.NIC, lab.Out)
	from.Send(t, frame)
	to.Expect(t, "the frame", rig.Is(frame))
	addresses := sent.Expect(t, "its rewritten form", func(f rig.Frame) bool { return bytes.Equal(f[12:], frame[12:]) })[:12]

	send := func(h *rig.Host, text string) rig.Frame {
		frame := from.Datagram(t, to.MAC, to.IPv4, text)
		h.Do(t, func() error {
			nic, err := net.InterfaceByName(lab.NIC)
			if err != nil {
				return err
			}
			fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				return err
			}
			return errors.Join(unix.Sendto(fd, slices.Concat(addresses, frame[12:]), 0, &unix.SockaddrLinklayer{Ifindex: nic.Index}), unix.Close(fd))
		})
		return frame
	}
	links := c.Lab.Links()
	edge := links[slices.IndexFunc(links, func(l lab.Link) bool { return l.A == other.Name })].B
	dropped := func() bool {
		return droppedOnce.MatchString(c.Node(t, edge).Sh(t, "ovs-ofctl -O OpenFlow15 dump-flows weft0 table=0"))
	}
	if c.Options.Switches == lab.SwitchWeft {
		before := c.Switch(t, edge).Dropped(t)
		dropped = func() bool { return c.Switch(t, edge).Dropped(t) > before }
	}
	stray := send(other, "stray")
	rig.Eventually(t, "its edge drops the frame", dropped)
	if got := rig.Filter(to.Until(t, send(home, "at home")), rig.Is(stray)); len(got) > 0 {
		t.Error("a frame from another host's port has arrived")
	}
}

var droppedOnce = regexp.MustCompile(`n_packets=1,.*actions=drop`)
