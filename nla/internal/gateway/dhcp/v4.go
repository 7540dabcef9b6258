package dhcp

import (
	"cmp"
	"math"
	"net"
	"net/netip"
	"path"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"
	"github.com/insomniacslk/dhcp/rfc1035label"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

const (
	leastMessage = 576 // every client takes a packet of this size (RFC 2131, 2)
	fixedLen     = 240 // what precedes the options
)

func (x exchange) handle4() Result {
	m, err := dhcpv4.FromBytes(x.Data)
	if err != nil || m.HWType != iana.HWTypeEthernet || len(m.ClientHWAddr) != len(encap.MAC{}) {
		return Result{}
	}
	client := encap.MAC(m.ClientHWAddr)
	switch {
	case m.OpCode == dhcpv4.OpcodeBootReply:
		return x.return4(m)
	case m.OpCode != dhcpv4.OpcodeBootRequest || !x.fromClient() || client != x.packet.SrcMAC() || !m.GatewayIPAddr.IsUnspecified():
	case x.relays():
		return x.relay4()
	case client == x.port.MAC:
		return x.serve4(m)
	}
	return Result{}
}

// serve4 follows RFC 2131, 4.3.
func (x exchange) serve4(m *dhcpv4.DHCPv4) Result {
	own := x.sameFamily(x.port.IPs)
	if len(own) == 0 {
		return Result{}
	}
	addr, wanted := own[0], cmp.Or(addrOf(m.RequestedIPAddress()), addrOf(m.ClientIPAddr))
	if slices.Contains(own, wanted) {
		addr = wanted
	}
	subnet, ok := x.network.Home(addr)
	if !ok {
		return Result{}
	}
	switch m.MessageType() {
	case dhcpv4.MessageTypeDiscover:
		return x.reply4(m, dhcpv4.MessageTypeOffer, addr, subnet)
	case dhcpv4.MessageTypeRequest:
		if chosen := m.ServerIdentifier(); chosen != nil && !x.isServer(addrOf(chosen)) {
			return Result{}
		}
		if wanted != addr {
			return x.reply4(m, dhcpv4.MessageTypeNak, netip.Addr{}, subnet)
		}
		return x.reply4(m, dhcpv4.MessageTypeAck, addr, subnet)
	case dhcpv4.MessageTypeInform:
		return x.reply4(m, dhcpv4.MessageTypeAck, netip.Addr{}, subnet)
	default:
		return Result{Declined: m.MessageType() == dhcpv4.MessageTypeDecline}
	}
}

func (x exchange) isServer(a netip.Addr) bool {
	return slices.ContainsFunc(x.network.Subnets, func(s model.Subnet) bool { return s.GatewayAddr() == a })
}

// reply4 leases addr, unless that is zero.
func (x exchange) reply4(m *dhcpv4.DHCPv4, kind dhcpv4.MessageType, addr netip.Addr, subnet model.Subnet) Result {
	server := subnet.GatewayAddr()
	r := &dhcpv4.DHCPv4{
		OpCode: dhcpv4.OpcodeBootReply, HWType: m.HWType, TransactionID: m.TransactionID, Flags: m.Flags,
		ClientHWAddr: m.ClientHWAddr, YourIPAddr: addr.AsSlice(), Options: dhcpv4.Options{},
	}
	if kind == dhcpv4.MessageTypeAck {
		r.ClientIPAddr = m.ClientIPAddr
	}
	size, _ := m.MaxMessageSize()
	o := options4{r.Options, x.packet.Room(min(max(int(size), leastMessage), x.network.MTU)) - fixedLen - 1}
	o.add(dhcpv4.OptMessageType(kind), dhcpv4.OptServerIdentifier(server.AsSlice()))
	if addr.IsValid() {
		o.add(dhcpv4.OptIPAddressLeaseTime(gateway.Lease), dhcpv4.OptRenewTimeValue(gateway.Refresh), dhcpv4.OptRebindingTimeValue(rebind))
	}
	o.add(dhcpv4.OptClientIdentifier(m.Options.Get(dhcpv4.OptionClientIdentifier))) // RFC 6842
	if kind != dhcpv4.MessageTypeNak {
		x.configure4(&o, subnet)
	}

	to, dst := x.packet.SrcMAC(), destination4(r)
	if dst == wire.Broadcast {
		to = wire.BroadcastMAC
	}
	return Result{Reply: toClient4(to, server, dst, r.ToBytes())}
}

// configure4 adds the options, those that a guest can least do without first.
func (x exchange) configure4(o *options4, subnet model.Subnet) {
	n, router := x.network, subnet.GatewayAddr()
	o.add(
		dhcpv4.OptSubnetMask(net.CIDRMask(subnet.CIDR.Bits(), 32)),
		dhcpv4.OptRouter(router.AsSlice()),
		dhcpv4.Option{Code: dhcpv4.OptionInterfaceMTU, Value: dhcpv4.Uint16(n.MTU)},
		dhcpv4.OptDNS(ipsOf(n.Resolvers(subnet))...),
		dhcpv4.OptHostName(path.Base(string(x.port.Name))),
		dhcpv4.OptDomainName(gateway.Domain(n.Name)),
		dhcpv4.OptDomainSearch(&rfc1035label.Labels{Labels: n.Search()}),
	)

	const longestRoute = 9
	var routes dhcpv4.Routes
	for _, s := range n.Subnets {
		if s.CIDR.Addr().Is4() && s.CIDR != subnet.CIDR {
			routes = append(routes, route(s.CIDR, netip.IPv4Unspecified()))
		}
	}
	for _, p := range n.Routed(x.port, true, math.MaxUint8/longestRoute) {
		routes = append(routes, route(p, router))
	}
	// A client that takes these ignores the router option (RFC 3442), so the
	// default comes last. It also stands in for those that don't fit.
	if fit := min(o.room-2, math.MaxUint8)/longestRoute - 1; fit > 0 && len(routes) > 0 {
		everything := route(netip.PrefixFrom(netip.IPv4Unspecified(), 0), router)
		o.add(dhcpv4.OptClasslessStaticRoute(append(routes[:min(len(routes), fit)], everything)...))
	}
}

func route(to netip.Prefix, via netip.Addr) *dhcpv4.Route {
	return &dhcpv4.Route{Dest: &net.IPNet{IP: to.Addr().AsSlice(), Mask: net.CIDRMask(to.Bits(), 32)}, Router: via.AsSlice()}
}

// options4 takes options while they fit.
type options4 struct {
	dhcpv4.Options
	room int
}

func (o *options4) add(options ...dhcpv4.Option) {
	for _, option := range options {
		if size := len(option.Value.ToBytes()); size > 0 && size <= min(o.room-2, math.MaxUint8) {
			o.Update(option)
			o.room -= 2 + size
		}
	}
}

// destination4 returns the address at which a client can hear a reply (RFC 2131, 4.1).
func destination4(r *dhcpv4.DHCPv4) netip.Addr {
	has, gets := addrOf(r.ClientIPAddr), addrOf(r.YourIPAddr)
	switch {
	case r.MessageType() == dhcpv4.MessageTypeNak:
	case has.IsGlobalUnicast():
		return has
	case gets.IsGlobalUnicast() && !r.IsBroadcast():
		return gets
	}
	return wire.Broadcast
}

func toClient4(to encap.MAC, src, dst netip.Addr, message []byte) []byte {
	return wire.FromGateway(to, src, dst).UDP(wire.Datagram{SrcPort: dhcpv4.ServerPort, DstPort: dhcpv4.ClientPort, Data: message})
}
