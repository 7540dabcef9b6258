package vmtest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// The guests here are TAPs, so that a test decides each step of a move.

// prepare adds the device that a guest will migrate to.
func prepare(t *testing.T, h *rig.Host, guest *rig.TAP) *rig.TAP {
	t.Helper()
	tap := h.UnattachedTAP(t, guest.Port)
	h.Attach(t, tap.Path, tap.Device, "--incoming")
	return tap
}

// awaitReach waits until a datagram from one guest reaches the other.
func awaitReach(t *testing.T, from, to *rig.TAP) {
	t.Helper()
	frame := from.Datagram(t, to.MAC, to.IPv4, fmt.Sprint("are you there ", rand.Int()))
	rig.Eventually(t, fmt.Sprintf("%s reaches %s on %s", from.Path, to.Path, to.Device), func() bool {
		from.Send(t, frame)
		return len(to.Drain(t, rig.Is(frame))) > 0
	})
}

// expectReach sends a single datagram, which must arrive.
func expectReach(t *testing.T, from, to *rig.TAP) {
	t.Helper()
	frame := from.Datagram(t, to.MAC, to.IPv4, fmt.Sprint("once ", rand.Int()))
	from.Send(t, frame)
	to.Expect(t, "the datagram of "+from.Path, rig.Is(frame))
}

// awaitOwner waits until the server and every host agree that just one has a port.
func awaitOwner(t *testing.T, c *rig.Cluster, port string, owner *rig.Host) {
	t.Helper()
	rig.Eventually(t, "the server has "+port+" on "+owner.Name, func() bool { return hostOf(t, c, port) == owner.Name })
	c.Settle(t)
	for _, h := range c.Hosts {
		if forwards(t, h, port) != (h == owner) {
			t.Fatalf("%s is on %s, but %s thinks otherwise", port, owner.Name, h.Name)
		}
	}
}

func forwards(t *testing.T, h *rig.Host, port string) bool {
	t.Helper()
	for _, p := range h.Status(t).Ports {
		if p.Name == port {
			return p.Forwarding
		}
	}
	return false
}

// awaitDirect waits until a sender no longer needs the guest's old host.
func awaitDirect(t *testing.T, from, to *rig.TAP, old *rig.Host) {
	t.Helper()
	capture := old.Capture(t, lab.NIC, lab.In)
	forGuest := func(f rig.Frame) bool { return bytes.Contains(f, to.MAC[:]) }
	rig.Eventually(t, "the sender has left "+old.Name+" alone", func() bool {
		before := len(capture.Frames(t, forGuest))
		expectReach(t, from, to)
		return len(capture.Frames(t, forGuest)) == before
	})
}

func arpFrom(t *testing.T, g *rig.TAP, kind layers.EthernetType, operation uint16) rig.Frame {
	return g.Frame(t, rig.Everyone.MAC, kind, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
		SourceHwAddress: g.MAC[:], SourceProtAddress: g.IPv4.AsSlice(), DstHwAddress: g.MAC[:], DstProtAddress: g.IPv4.AsSlice(),
	})
}

func rarp(t *testing.T, g *rig.TAP) rig.Frame { return arpFrom(t, g, 0x8035, 3) }

func TestGuestCutsOverHoweverItAnnouncesItself(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, twins)
	sender, guest := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	from, to := c.Hosts[1], c.Hosts[2]
	for name, announcement := range map[string]rig.Frame{
		"RARP":           rarp(t, guest),
		"gratuitous ARP": arpFrom(t, guest, layers.EthernetTypeARP, layers.ARPRequest),
		"advertisement": guest.ICMPv6(t, rig.Everyone, layers.ICMPv6TypeNeighborAdvertisement,
			&layers.ICMPv6NeighborAdvertisement{TargetAddress: guest.IPv6.AsSlice()}),
		"silence": nil,
	} {
		t.Log("announcing by", name)
		next := prepare(t, to, guest)
		expectReach(t, sender, guest)
		if announcement == nil {
			guest.Close()
		} else {
			next.Send(t, announcement)
		}
		awaitReach(t, sender, next)
		awaitOwner(t, c, guest.Path, to)
		awaitDirect(t, sender, next, from)
		expectReach(t, next, sender)
		guest.Close()
		guest, from, to = next, to, from
	}
}

func TestMovesEndWithOneOwnerEach(t *testing.T) {
	t.Parallel()
	moveAtRandom(t, 15)
}

func moveAtRandom(t *testing.T, moves int) {
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, twins)
	sender, guest, at := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"), c.Hosts[1]
	random := rand.New(rand.NewPCG(1, 2))
	for range moves {
		to := slices.DeleteFunc(slices.Clone(c.Hosts), func(h *rig.Host) bool { return h == at })[random.IntN(2)]
		next := to.UnattachedTAP(t, guest.Port)
		to.Weft(t, "port", "attach", next.Path, "--dev", next.Device, "--incoming")
		switch random.IntN(4) {
		case 0: // aborted
			next.Close()
			expectReach(t, sender, guest)
		case 1, 2:
			next.Send(t, rarp(t, next))
			fallthrough
		default: // silent
			guest.Close()
			guest, at = next, to
		}
		awaitReach(t, sender, guest)
		awaitOwner(t, c, guest.Path, at)
	}
}

func TestFrozenSenderReachesAGuestThatMovedTwice(t *testing.T) {
	t.Parallel()
	for _, serverDown := range []bool{false, true} {
		t.Run(fmt.Sprint("server down ", serverDown), func(t *testing.T) {
			c := rig.New(t, rig.Options{Hosts: 4, Wire: true})
			c.Apply(t, twins)
			first, second, third := c.Hosts[1], c.Hosts[2], c.Hosts[3]
			sender, guest := c.Hosts[0].TAP(t, "acme/web/a"), first.TAP(t, "acme/web/b")
			stops := []*rig.TAP{prepare(t, second, guest), prepare(t, third, guest)}
			third.Weft(t, "port", "detach", guest.Path) // it knows the port now
			c.Settle(t)
			expectReach(t, sender, guest)
			expectReach(t, guest, sender) // in a large network, its first host then speaks for the frozen one
			c.Hosts[0].Agent.Freeze(t)
			if serverDown {
				c.Server.Kill(t)
			}

			for i, next := range stops {
				if i > 0 {
					third.Attach(t, next.Path, next.Device, "--incoming")
				}
				next.Send(t, rarp(t, next))
				awaitReach(t, sender, next)
				guest.Close()
				guest = next
			}
			for range 100 {
				expectReach(t, sender, guest)
			}
			expectReach(t, guest, sender)

			c.Hosts[0].Agent.Thaw(t)
			awaitDirect(t, sender, guest, first)
			awaitDirect(t, sender, guest, second)
		})
	}
}

func TestMovesNeedNoServer(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, twins)
	from, to := c.Hosts[1], c.Hosts[2]
	sender, guest := c.Hosts[0].TAP(t, "acme/web/a"), from.TAP(t, "acme/web/b")
	next := prepare(t, to, guest)
	c.Settle(t)
	c.Server.Kill(t)

	for _, silent := range []bool{false, true, false} {
		if !silent {
			next.Send(t, rarp(t, next))
		}
		guest.Close()
		awaitReach(t, sender, next)
		awaitDirect(t, sender, next, from)
		guest, from, to = next, to, from
		next = prepare(t, to, guest)
	}
	next.Close()

	for _, h := range c.Hosts {
		h.Agent.Kill(t)
		h.Agent.Start(t)
	}
	expectReach(t, sender, guest)
	c.Server.Start(t)
	c.WaitHealthy(t)
	awaitOwner(t, c, guest.Path, from)
	expectReach(t, sender, guest)
}

func TestOldHostCorrectsASenderThatHearsNobodyElse(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, twins)
	from, to := c.Hosts[1], c.Hosts[2]
	sender, guest := c.Hosts[0].TAP(t, "acme/web/a"), from.TAP(t, "acme/web/b")
	next := prepare(t, to, guest)
	c.Settle(t)
	c.Hosts[0].Sh(t, fmt.Sprintf(`ip link set mgmt0 down
		nft 'table ip t { chain c { type filter hook input priority 0; ip saddr %s tcp dport 7462 drop; }; }'`, to.Address))

	next.Send(t, rarp(t, next))
	awaitReach(t, sender, next)
	awaitDirect(t, sender, next, from)
}

func TestGuestThatSpokeWhileItsAgentWasAwayTakesOver(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	to := c.Hosts[1]
	sender, guest := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[0].TAP(t, "acme/web/b")
	next := prepare(t, to, guest)
	expectReach(t, to.TAP(t, "acme/web/c"), sender) // in a large network, that needs the agent
	to.Agent.Kill(t)
	expectReach(t, next, sender)
	to.Agent.Start(t)
	awaitOwner(t, c, guest.Path, to)
	expectReach(t, sender, next)
}

func TestSilentGuestYieldsToOneThatStartsAgainAtHome(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	from, to := c.Hosts[0], c.Hosts[1]
	guest := from.TAP(t, "acme/web/b")
	again := from.UnattachedTAP(t, guest.Port)
	prepare(t, to, guest)
	guest.Close()
	rig.Eventually(t, "the port is on "+to.Name, func() bool { return hostOf(t, c, guest.Path) == to.Name })
	from.Attach(t, again.Path, again.Device)
	awaitOwner(t, c, guest.Path, from)
}

func TestGuestMovesBackToADeviceThatStayed(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	home, away := c.Hosts[0], c.Hosts[1]
	sender, guest := away.TAP(t, "acme/web/a"), home.TAP(t, "acme/web/b")
	awaitReach(t, guest, sender)
	next := prepare(t, away, guest)
	next.Send(t, rarp(t, next))
	awaitOwner(t, c, guest.Path, away)

	home.Attach(t, guest.Path, guest.Device, "--incoming")
	if sent := home.Status(t).Ports[0].SentPackets; sent != 0 {
		t.Errorf("%d frames of its last stay count as its first", sent)
	}
	awaitOwner(t, c, guest.Path, away)
	guest.Send(t, rarp(t, guest))
	awaitOwner(t, c, guest.Path, home)
}
