package vmtest

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

func joinGroup(t *testing.T, g *rig.Guest, group netip.AddrPort) rig.Socket {
	t.Helper()
	var s rig.Socket
	g.Do(t, func() error {
		nic, err := net.InterfaceByName(lab.NIC)
		if err == nil {
			s.UDPConn, err = net.ListenMulticastUDP("udp", nic, net.UDPAddrFromAddrPort(group))
		}
		return err
	})
	t.Cleanup(func() { s.Close() })
	return s
}

func multicastReachesOnlyThoseWhoJoined(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "radio")
	sender, member := settledGuest(t, c.Hosts[0], "radio/web/a"), settledGuest(t, c.Hosts[1], "radio/web/b")
	beside, elsewhere := settledGuest(t, c.Hosts[1], "radio/web/c"), settledGuest(t, c.Hosts[2], "radio/web/d")
	c.Settle(t)
	atMember, atBeside := member.Capture(t, lab.NIC, lab.In), beside.Capture(t, lab.NIC, lab.In)
	atHost := c.Hosts[2].Capture(t, lab.NIC, lab.In)

	for _, group := range []netip.AddrPort{netip.MustParseAddrPort("239.1.2.3:5004"), netip.MustParseAddrPort("[ff15::123]:5004")} {
		out, sent := sender.UDP(t, sender.IPLike(group.Addr()), 0), 0
		// send returns a match for a new datagram, once that is wherever it will be.
		send := func() rig.Match {
			sent++
			text := fmt.Appendf(nil, "number %d to %s", sent, group)
			out.Send(t, group, text)
			for _, g := range []*rig.Guest{member, beside, elsewhere} {
				sender.Ping(t, g.IPv4)
			}
			return func(f rig.Frame) bool { return bytes.Contains(f, text) }
		}
		reaches := func(c rig.Capture) bool { return len(c.Frames(t, send())) > 0 }

		in := joinGroup(t, member, group)
		rig.Eventually(t, "the member gets the group", func() bool { return reaches(atMember) })
		rig.Mentions(t, string(in.Receive(t)), group.String())
		if reaches(atBeside) || reaches(atHost) {
			t.Errorf("%s reaches a port or a host that has not joined", group)
		}

		late := joinGroup(t, elsewhere, group)
		rig.Eventually(t, "the third host gets the group", func() bool { return reaches(atHost) })
		late.Receive(t)

		// A new agent starts from the groups that the directory remembers.
		c.Hosts[1].Agent.Kill(t)
		c.Hosts[1].Agent.Start(t)
		c.WaitHealthy(t)
		rig.Eventually(t, "the member still gets the group", func() bool { return reaches(atMember) })
		in.Close()
		late.Close()
		rig.Eventually(t, "the group ends for the members that have left", func() bool { return !reaches(atMember) && !reaches(atHost) })
	}
}
