package vmtest

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/vmtest/internal/rig"
)

// plain is a network without subnets.
const plain = `
tenants:
  initech:
    networks:
      lan:
        ports: {a: {}, b: {}, c: {}}
`

// exotic builds a frame of an EtherType that is set aside for experiments.
func exotic(t *testing.T, from, to rig.Port, size int) rig.Frame {
	return from.Frame(t, to.MAC, 0x88b5, gopacket.Payload(noise(size)))
}

func TestDatapathPlainGuestsChooseTheirAddresses(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, plain)
		guest := func(h *rig.Host, port, ip4, ip6 string) *rig.Guest {
			g := h.Guest(t, port)
			g.Sh(t, "ip address add "+ip4+"/24 dev eth0; ip address add "+ip6+"/64 dev eth0 nodad")
			g.IPv4, g.IPv6 = netip.MustParseAddr(ip4), netip.MustParseAddr(ip6)
			return g
		}
		a, b := guest(c.Hosts[0], "initech/lan/a", "10.9.0.1", "fd00:9::1"), guest(c.Hosts[1], "initech/lan/b", "10.9.0.2", "fd00:9::2")
		talk(t, a, b)

		// Nor need a guest keep its port's MAC.
		b.Sh(t, "ip link set eth0 address "+strangeMAC.String())
		a.Sh(t, "ip neighbour flush dev eth0")
		talk(t, a, b)
	})
}

func TestDatapathPlainNetworkCarriesAnyFrame(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, plain)
		a, far, near := c.Hosts[0].TAP(t, "initech/lan/a"), c.Hosts[1].TAP(t, "initech/lan/b"), c.Hosts[0].TAP(t, "initech/lan/c")
		c.Settle(t)
		ip := netip.MustParseAddr("10.9.0.1")

		for _, to := range []struct {
			*rig.TAP
			as rig.Port
		}{{near, near.Port}, {far, far.Port}, {far, rig.Everyone}} {
			tagged := rig.Tagged(a.WithIP(ip).Datagram(t, to.as.MAC, ip.Next(), "tagged"), layers.EthernetTypeDot1Q, 7)
			for _, frame := range []rig.Frame{
				exotic(t, a.Port, to.as, 1),
				exotic(t, a.Port, to.as, a.MTU),
				a.Frame(t, to.as.MAC, layers.EthernetTypeLLC, &layers.LLC{DSAP: 0x42, SSAP: 0x42, Control: 3}),
				tagged,
				rig.Tagged(tagged, layers.EthernetTypeQinQ, 100),
				rig.Tagged(exotic(t, a.Port, to.as, a.MTU), layers.EthernetTypeDot1Q, 7),
			} {
				a.Send(t, frame)
				to.Until(t, frame)
			}
		}
	})
}

func TestDatapathPlainNetworkLearnsFurtherMACs(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, plain)
		a, b, third := c.Hosts[0].TAP(t, "initech/lan/a"), c.Hosts[1].TAP(t, "initech/lan/b"), c.Hosts[2].TAP(t, "initech/lan/c")
		c.Settle(t)
		nested := rig.Port{MAC: strangeMAC}

		unknown := exotic(t, a.Port, nested, 100)
		a.Send(t, unknown)
		b.Until(t, unknown)
		third.Until(t, unknown)

		// It speaks from behind one port, and then moves behind another.
		for _, at := range [][2]*rig.TAP{{b, third}, {third, b}} {
			home, bystander := at[0], at[1]
			hello, answer, last := exotic(t, nested, a.Port, 100), exotic(t, a.Port, nested, 100), exotic(t, a.Port, bystander.Port, 100)
			home.Send(t, hello)
			a.Until(t, hello)
			a.Send(t, answer)
			home.Until(t, answer)
			a.Send(t, last)
			if flooded := bystander.Until(t, last); len(flooded) > 0 {
				t.Errorf("%s received a frame for a learned MAC:\n%s", bystander.Path, flooded[0])
			}
		}
	})
}
