package vmtest

import (
	"context"
	"io"
	"net"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/vmtest/internal/rig"
)

// guardedTenant lets b take connections only from its peers, and open them only to port 443.
const guardedTenant = `
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {security-groups: peers}
          b: {security-groups: strict}
          c: {}
    security-groups:
      peers:
        ingress: {from: any}
      strict:
        ingress: {protocol: tcp, from-group: peers}
        egress: {protocol: tcp, dst-ports: 443}
`

func exchange(t *testing.T, near, far net.Conn) {
	t.Helper()
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		_, err := ends[0].Write([]byte("hello"))
		rig.Check(t, err)
		_, err = io.ReadFull(ends[1], make([]byte, 5))
		rig.Check(t, err)
	}
}

// awaitDenial does something that must be dropped for a port's security groups.
func awaitDenial(t *testing.T, h *rig.Host, port string, do func()) {
	t.Helper()
	before := h.Drops(t, port, "security-group")
	do()
	rig.Eventually(t, port+" is denied a packet", func() bool { return h.Drops(t, port, "security-group") > before })
}

func TestDatapathGuardsRealConnections(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, guardedTenant)
		host := c.Hosts[1]
		a, b, stranger := c.Hosts[0].Guest(t, "acme/web/a"), host.Guest(t, "acme/web/b"), c.Hosts[2].Guest(t, "acme/web/c")
		c.Settle(t)
		for _, ip := range b.IPs() {
			a.Transfer(t, b.Node, ip, 4<<20)
			awaitDenial(t, host, b.Path, func() {
				ctx, cancel := context.WithTimeout(t.Context(), rig.Stretch(20*time.Millisecond))
				defer cancel()
				if _, _, err := stranger.Node.Node.Connect(ctx, b.Node.Node, ip); err == nil {
					t.Fatal("a port outside the group has connected")
				}
			})
		}

		near, far := a.Connect(t, b.Node, b.IPv6)
		exchange(t, near, far)
		host.Agent.Kill(t)
		exchange(t, near, far)
		host.Agent.Start(t)
		exchange(t, near, far)

		// The rule stays, but a leaves the group that it names.
		c.Weft(t, "port", "set", a.Path, "--security-group", "")
		c.Settle(t)
		awaitDenial(t, host, b.Path, func() {
			_, err := far.Write([]byte("late"))
			rig.Check(t, err)
		})
	})
}

func TestConnectionsMoveWithTheirGuest(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, guardedTenant)
	peer, guest := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	stranger := c.Hosts[0].TAP(t, "acme/web/c")
	from, to := c.Hosts[1], c.Hosts[2]
	c.Settle(t)
	segment := func(from, to *rig.TAP, src, dst layers.TCPPort, syn bool) rig.Frame {
		return from.Packet(t, to.MAC, to.IPv4, layers.IPProtocolTCP, &layers.TCP{SrcPort: src, DstPort: dst, SYN: syn, ACK: !syn})
	}
	// As TCP does, it sends again until the segment arrives.
	deliver := func(from, to *rig.TAP, frame rig.Frame) {
		t.Helper()
		rig.Eventually(t, from.Path+" reaches "+to.Path+" on its connection", func() bool {
			from.Send(t, frame)
			return len(to.Drain(t, rig.Is(frame))) > 0
		})
	}

	for i, way := range []string{"announced", "silent", "by hand", "without a server"} {
		t.Log("moving", way)
		port := layers.TCPPort(40000 + i)
		next := to.UnattachedTAP(t, guest.Port)
		if way != "by hand" {
			to.Attach(t, next.Path, next.Device, "--incoming")
		}
		if way == "without a server" {
			c.Settle(t)
			c.Server.Kill(t)
		}
		// Both are opened in the guest's last moment, and no rule allows their answers.
		deliver(guest, stranger, segment(guest, stranger, port, 443, true))
		deliver(peer, guest, segment(peer, guest, port, 50000, true))
		switch way {
		case "by hand":
			to.Attach(t, next.Path, next.Device, "--move")
		case "announced", "without a server":
			next.Send(t, rarp(t, next))
		}
		guest.Close()

		deliver(stranger, next, segment(stranger, next, 443, port, false))
		deliver(next, peer, segment(next, peer, 50000, port, false))
		awaitDenial(t, to, next.Path, func() { stranger.Send(t, segment(stranger, next, 443, port+100, false)) })
		guest, from, to = next, to, from
	}
}

func TestRateLimitQueuesTCPAndDropsOnlyAFlood(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Wire: true})
	c.Apply(t, twins)
	c.Weft(t, "port", "set", "acme/web/a", "--rate-in", "80Mbit", "--rate-out", "40Mbit")
	host := c.Hosts[0]
	a, b, neighbour := host.Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b"), host.Guest(t, "acme/web/c")
	c.Settle(t)
	rig.Mentions(t, host.Sh(t, "tc class show dev weft-shape"), "rate 80Mbit", "rate 40Mbit")
	host.Agent.Kill(t)
	a.Transfer(t, b.Node, b.IPv4, 2<<20)
	b.Transfer(t, a.Node, a.IPv6, 2<<20)
	host.Agent.Start(t)

	c.Weft(t, "port", "set", a.Path, "--rate-in", "64kbit", "--rate-out", "64kbit")
	c.Settle(t)
	for _, ends := range [][2]*rig.Guest{{a, b}, {b, a}} {
		from, to, before := ends[0].UDP(t, ends[0].IPv4, 0), ends[1].UDP(t, ends[1].IPv4, 0), host.Drops(t, a.Path, "rate-limit")
		rig.Check(t, from.SetWriteBuffer(4<<20))
		rig.Eventually(t, "a flood from "+ends[0].Path+" overflows its queue", func() bool {
			for range 200 {
				_, _ = from.WriteToUDPAddrPort(make([]byte, 1200), to.Addr()) // a drop may be an error
			}
			return host.Drops(t, a.Path, "rate-limit") > before
		})
		neighbour.Transfer(t, b.Node, b.IPv4, 8<<20)
	}

	c.Weft(t, "port", "set", a.Path, "--rate-in", "", "--rate-out", "")
	c.Settle(t)
	a.Transfer(t, b.Node, b.IPv4, 8<<20)
	rig.Mentions(t, host.Fails(t, 1, "ip", "link", "show", "weft-shape"), "does not exist")
}
