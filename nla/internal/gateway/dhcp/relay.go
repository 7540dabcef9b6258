package dhcp

import (
	"net/netip"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// A request is relayed on the client's host, and its answer on the server's.
// So all that is needed to find the client travels in the messages.

// relays reports whether the tenant's servers answer this client. They themselves are answered by weft.
func (x exchange) relays() bool {
	servers := x.sameFamily(x.network.DHCPRelay)
	return len(servers) > 0 && !slices.ContainsFunc(servers, func(a netip.Addr) bool { return slices.Contains(x.port.IPs, a) })
}

// relay4 follows RFC 1542, 4.1.1.
func (x exchange) relay4() Result {
	const hopsAt, giaddrAt, maxHops = 3, 24, 16
	home, ok := x.home()
	if !ok || x.Data[hopsAt] > maxHops {
		return Result{}
	}
	message := slices.Clone(x.Data)
	message[hopsAt]++
	copy(message[giaddrAt:], home.GatewayAddr().AsSlice())
	return x.toServers(home.GatewayAddr(), message)
}

// relay6 follows RFC 8415, 19.1.1.
func (x exchange) relay6() Result {
	home, ok := x.home()
	if !ok {
		return Result{}
	}
	client := x.packet.SrcMAC()
	r := &dhcpv6.RelayMessage{MessageType: dhcpv6.MessageTypeRelayForward, LinkAddr: home.GatewayAddr().AsSlice(), PeerAddr: x.packet.Src.AsSlice()}
	r.AddOption(dhcpv6.OptInterfaceID(client[:]))
	r.AddOption(dhcpv6.OptClientLinkLayerAddress(iana.HWTypeEthernet, client[:])) // RFC 6939
	r.AddOption(&dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionRelayMsg, OptionData: x.Data})
	return x.toServers(home.GatewayAddr(), r.ToBytes())
}

func (x exchange) toServers(from netip.Addr, message []byte) (r Result) {
	for _, server := range x.sameFamily(x.network.DHCPRelay) {
		subnet, ok := x.network.SubnetOf(server)
		if !ok || !x.network.Served {
			continue
		}
		// Only the datapath knows the MAC of a shared address, or of a machine on a physical segment.
		to := wire.BroadcastMAC
		if port, ok := subnet.Network.Owner(server); ok {
			to = port.MAC
		}
		frame := wire.FromGateway(to, from, server).UDP(wire.Datagram{SrcPort: x.DstPort, DstPort: x.DstPort, Data: message})
		r.Relayed = append(r.Relayed, Relayed{subnet.Network.VNI, frame})
		r.Needs = append(r.Needs, model.Query{Network: subnet.Network.Name, IP: server})
	}
	return r
}

// return4 follows RFC 1542, 4.1.2, but spares the client's neighbours a broadcast.
func (x exchange) return4(m *dhcpv4.DHCPv4) Result {
	relay, client := addrOf(m.GatewayIPAddr), encap.MAC(m.ClientHWAddr)
	n, ok := x.relayedFrom(relay, client)
	if !ok {
		return Result{}
	}
	return returned(n, client, toClient4(client, relay, destination4(m), x.Data))
}

// return6 follows RFC 8415, 19.2.
func (x exchange) return6() Result {
	const linkAt, peerAt = 2, 18
	o, ok := options6(x.Data, relayLen)
	client, message := valueOf(o, dhcpv6.OptionInterfaceID), valueOf(o, dhcpv6.OptionRelayMsg)
	if !ok || len(client) != len(encap.MAC{}) || len(message) < messageLen {
		return Result{}
	}
	n, ok := x.relayedFrom(netip.AddrFrom16([16]byte(x.Data[linkAt:])), encap.MAC(client))
	if !ok {
		return Result{}
	}
	return returned(n, encap.MAC(client), toClient6(encap.MAC(client), netip.AddrFrom16([16]byte(x.Data[peerAt:])), message))
}

func returned(n *gateway.Network, client encap.MAC, frame []byte) Result {
	return Result{Relayed: []Relayed{{n.VNI, frame}}, Needs: []model.Query{{Network: n.Name, MAC: client}}}
}

// relayedFrom returns the network with that gateway, if the sender is one of its servers.
func (x exchange) relayedFrom(relay netip.Addr, client encap.MAC) (*gateway.Network, bool) {
	at, inside := x.network.SubnetOf(x.packet.Src)
	s, ok := x.network.SubnetOf(relay)
	return s.Network, ok && x.network.IsGateway(relay) && !client.IsMulticast() && !s.Network.NoDHCP &&
		inside && at.Network == x.network && slices.Contains(s.Network.DHCPRelay, x.packet.Src)
}
