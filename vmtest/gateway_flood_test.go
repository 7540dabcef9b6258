package vmtest

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

func aFlooderStarvesNoNeighbour(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "noisy", "# web", "security-groups: web", "# tenant", "security-groups: {web: {ingress: [{from-group: web}]}}")
	host := c.Hosts[0]
	// The connections are aimed at the neighbour itself, whose rules allow them.
	flooder, peer := host.TAP(t, "noisy/web/a"), settledGuest(t, c.Hosts[1], "noisy/web/c")
	neighbour, target := blankGuest(t, c, host, "noisy/web/b"), c.Port(t, "noisy/web/b")
	c.Settle(t)

	discover, err := dhcpv4.NewDiscovery(flooder.MAC[:])
	rig.Check(t, err)
	query, err := new(dns.Msg).SetQuestion("nobody.nowhere.noisy.internal.", dns.TypeA).Pack()
	rig.Check(t, err)
	gateway := netip.MustParseAddr("10.0.1.1")
	chatter := []rig.Frame{
		flooder.Packet(t, rig.Everyone.MAC, rig.Everyone.IPv4, layers.IPProtocolUDP, &layers.UDP{SrcPort: 68, DstPort: 67}, gopacket.Payload(discover.ToBytes())),
		flooder.Packet(t, model.GatewayMAC, gateway, layers.IPProtocolUDP, &layers.UDP{SrcPort: 4000, DstPort: 53}, gopacket.Payload(query)),
		flooder.Packet(t, model.GatewayMAC, gateway, layers.IPProtocolTCP, &layers.TCP{SrcPort: 4000, DstPort: 53, SYN: true}),
		flooder.WhoHas(t, netip.MustParseAddr("10.0.1.200")),
	}
	syn := flooder.Packet(t, target.MAC, target.IPv4, layers.IPProtocolTCP, &layers.TCP{SYN: true})

	var flood sync.WaitGroup
	t.Cleanup(flood.Wait)
	flood.Go(func() {
		const portsAt, perRound = 14 + 20, 100
		header := make([]byte, binary.Size(rig.VnetHeader{}))
		send := func(f rig.Frame) { _, _ = unix.Writev(flooder.FD, [][]byte{header, f}) } // the drops show that it works
		for ports := uint32(1<<16 | 1); t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			for i := range perRound / 2 { // enough to meet the limit on a busy machine too
				send(chatter[i%len(chatter)])
			}
			for range perRound {
				ports++
				binary.BigEndian.PutUint32(syn[portsAt:], ports)
				send(syn)
			}
		}
	})
	limits := []string{"slow-path-limit", "connection-limit"}
	for _, limit := range limits {
		rig.Eventually(t, "the flooder meets the "+limit, func() bool { return host.Drops(t, flooder.Path, limit) > 0 })
	}

	rig.Mentions(t, newDhclient(t, neighbour, "-4").lease(t), "new_ip_address=10.0.1.11")
	for _, transport := range []string{"+notcp", "+tcp"} {
		rig.Mentions(t, neighbour.Sh(t, "dig -r @10.0.1.1 +tries=1 +time=30 x.db.noisy.internal "+transport), "10.0.2.10")
	}
	neighbour.Transfer(t, peer.Node, peer.IPv4, 100_000)
	peer.Transfer(t, neighbour.Node, target.IPv4, 100_000)
	for _, limit := range limits {
		host.ExpectDrops(t, neighbour.Path, limit, 0)
	}
}
