// Package dhcp is the gateways' DHCP server and relay agent, for IPv4 and IPv6.
// It keeps no leases: a port's addresses are the directory's. No I/O.
package dhcp

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// rebind is T2. A client whose renewal is lost waits half the time until then.
const rebind = time.Hour

// A Result is what a message leads to.
type Result struct {
	Reply    []byte // a frame for the sender
	Relayed  []Relayed
	Declined bool // the client has found its address in use
	// Needs asks for the ports that Relayed goes to, which a partial view may lack.
	Needs []model.Query
}

// Relayed is a frame that is to enter a network.
type Relayed struct {
	VNI   encap.VNI
	Frame []byte
}

// An exchange is a message, and the place that it comes from.
type exchange struct {
	network *gateway.Network
	port    model.Port // zero for a physical segment
	packet  wire.Packet
	wire.Datagram
}

// Handle answers or relays a packet, and reports whether it was for a DHCP server.
func Handle(n *gateway.Network, port model.Port, p wire.Packet) (Result, bool) {
	d, _ := p.Datagram()
	x := exchange{network: n, port: port, packet: p, Datagram: d}
	switch {
	case p.Src.Is4() && d.DstPort == dhcpv4.ServerPort:
		return x.handle4(), true
	case p.Src.Is6() && d.DstPort == dhcpv6.DefaultServerPort:
		return x.handle6(), true
	}
	return Result{}, false
}

func (x exchange) fromClient() bool { return x.port.Name != "" && !x.network.NoDHCP }

func (x exchange) sameFamily(list []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(list), func(a netip.Addr) bool { return a.Is4() != x.packet.Src.Is4() })
}

// home returns the subnet of the port's first address in the message's family.
func (x exchange) home() (model.Subnet, bool) {
	return x.network.Home(gateway.FirstOf(x.port, x.packet.Src.Is4()))
}

func addrOf(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

func ipsOf(list []netip.Addr) (ips []net.IP) {
	for _, a := range list {
		ips = append(ips, a.AsSlice())
	}
	return ips
}
