package vmtest

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// stubbornGuests returns two guests that keep an MTU of 1,500 on a network that carries 1,450.
func stubbornGuests(t *testing.T, c *rig.Cluster) (a, b *rig.Guest) {
	c.Apply(t, twins)
	a, b = c.Hosts[0].TAPGuest(t, "acme/web/a"), c.Hosts[1].TAPGuest(t, "acme/web/b")
	if a.MTU != 1450 {
		t.Fatalf("over links of 1500 bytes, the network's MTU is %d", a.MTU)
	}
	a.Sh(t, "ip link set eth0 mtu 1500")
	b.Sh(t, "ip link set eth0 mtu 1500")
	return a, b
}

func TestDatapathClampsTheMSS(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		a, b := stubbornGuests(t, c)
		for _, ip := range b.IPs() {
			a.Transfer(t, b.Node, ip, 500_000)
			b.Transfer(t, a.Node, a.IPLike(ip), 500_000)
		}
		// TCP never had to learn it from an error.
		for _, h := range c.Hosts[:2] {
			h.ExpectDrops(t, "", "too-big", 0)
		}
	})
}

func TestDatapathAnswersOversizedPackets(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		a, b := stubbornGuests(t, c)
		fabric := c.Hosts[1].Capture(t, c.Hosts[1].Uplink, lab.In)

		// A packet that may be fragmented is.
		a.Sh(t, fmt.Sprintf("ping -q -c 1 -W %.0f -M dont -s 1472 %s", rig.Patience().Seconds(), b.IPv4))

		for _, ip := range b.IPs() {
			out, in, full := a.UDP(t, a.IPLike(ip), 0), b.UDP(t, ip, 0), noise(1500-ipHeaderLen(ip)-8)
			out.Send(t, in.Addr(), noise(len(full)))
			rig.Eventually(t, "the guest has learned the MTU to "+ip.String(), func() bool {
				return strings.Contains(a.Sh(t, "ip route get "+ip.String()), "mtu 1450")
			})
			out.Send(t, in.Addr(), full)
			if !bytes.Equal(in.Receive(t), full) {
				t.Errorf("the second datagram to %s did not arrive intact", ip)
			}
		}
		c.Hosts[0].ExpectDrops(t, a.Path, "too-big", 2)
		if fragments := fabric.Frames(t, isOuterFragment); len(fragments) > 0 {
			t.Errorf("the fabric carried a fragment:\n%s", fragments[0])
		}
	})
}

func isOuterFragment(f rig.Frame) bool {
	ip, ok := f.Packet().NetworkLayer().(*layers.IPv4)
	return ok && ip.Flags&layers.IPv4MoreFragments != 0
}

func TestJumboFrames(t *testing.T) {
	c := rig.New(t, rig.Options{Wire: true, MTU: 9000})
	c.Apply(t, twins)
	a, b := c.Hosts[0].TAPGuest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	if a.MTU != 8950 {
		t.Fatalf("over links of 9000 bytes, the network's MTU is %d", a.MTU)
	}
	talk(t, a, b)
}

func TestHostWithTooSmallAnUplinkIsTold(t *testing.T) {
	c := rig.New(t, rig.Options{Wire: true})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.UnattachedGuest(t, c.Port(t, "acme/web/a")), c.Hosts[1].Guest(t, "acme/web/b")
	host.Sh(t, "ip link set eth0 mtu 1400")

	rig.Eventually(t, "attaching warns", func() bool {
		return strings.Contains(host.Sh(t, "weft port attach acme/web/a --dev "+a.Device+" 2>&1"), "warning (mtu)")
	})
	rig.Mentions(t, host.Warning(t, "mtu"), "eth0", "1400", "acme/web", "needs 1500", "raise it")
	rig.Check(t, a.AwaitLinks(rig.Context(t)))
	a.Transfer(t, b.Node, b.IPv4, 500_000)
	b.Transfer(t, a.Node, a.IPv6, 500_000)

	host.Sh(t, "ip link set eth0 mtu 1500")
	rig.Eventually(t, "the warning is gone", func() bool { return host.Warning(t, "mtu") == "" })
	a.Sh(t, "ip route flush cache; ip -6 route flush cache")
	talk(t, a, b)
}
