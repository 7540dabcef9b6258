package slowpath

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/dhcp"
	"weft/nla/internal/gateway/names"
	"weft/nla/internal/gateway/usertcp"
	"weft/nla/internal/slowpath/wire"
)

// tcpIdle is how long a guest's TCP stack outlasts its last packet: longer than a silent connection does.
const tcpIdle = 20 * time.Second

// serve takes what is meant for the gateway itself.
func (g *guest) serve(ctx context.Context, fragment wire.Packet, asked bool) {
	p, whole := g.fragments.Add(fragment)
	if !whole {
		return
	}
	n, port := g.place()
	if result, ok := dhcp.Handle(n, port, p); ok {
		if !asked && g.await(p, result.Needs) {
			return
		}
		g.deliver(result.Reply)
		for _, r := range result.Relayed {
			if !encap.MAC(r.Frame).IsMulticast() || g.broadcasts.Allow() {
				_ = g.link.Send(r.VNI, r.Frame)
			}
		}
		if result.Declined {
			g.warn("a guest finds its address in use: look for another machine that has it", "addresses", port.IPs)
		}
		return
	}
	_, isICMP := p.ICMPType()
	switch d, isUDP := p.Datagram(); {
	case gateway.IsSolicitation(p) && port.Name != "":
		g.advertise()
	case !n.IsGateway(p.Dst) || p.Src.IsUnspecified() || p.Src.IsMulticast():
	case isUDP && d.DstPort == names.Port:
		g.lookUp(ctx, p.Back(), d, n.MTU)
	case isUDP:
		g.complain(p, wire.NoPort)
	case isICMP:
		g.deliver(p.Echo(n.MTU)...)
	case p.Protocol == layers.IPProtocolTCP:
		g.connect(ctx, p, n.MTU)
	case p.Protocol != layers.IPProtocolUDP && p.Protocol != layers.IPProtocolNoNextHeader:
		g.complain(p, wire.NoProtocol)
	}
}

// await reports whether a packet will be served again, once the view has the ports that it needs.
func (g *guest) await(p wire.Packet, needs []model.Query) bool {
	var q question
	for _, query := range needs {
		q.add(g.network.Load().View, query)
	}
	f := datapath.Frame{From: g.slot, Errand: datapath.Serve, Data: slices.Concat(p.Link, p.IP)}
	return q.count > 0 && g.misses.hold(miss{f, g.Guest}, q)
}

func (g *guest) lookUp(ctx context.Context, back wire.Header, query wire.Datagram, mtu int) {
	answer := func(reply []byte) {
		if reply != nil {
			g.deliver(back.UDP(wire.Datagram{SrcPort: query.DstPort, DstPort: query.SrcPort, Data: reply}))
		}
	}
	reply, wait := g.dns.Ask(query.Data, back.Room(mtu))
	answer(reply)
	if wait != nil {
		g.helpers.Go(func() {
			defer g.survive()
			answer(wait(ctx))
		})
	}
}

func (g *guest) connect(ctx context.Context, p wire.Packet, mtu int) {
	if g.tcp == nil {
		var err error
		g.tcp, err = usertcp.Listen(ctx, names.Port, mtu, func(frame []byte) { g.deliver(frame) }, func(ctx context.Context, conn net.Conn) {
			defer g.survive()
			g.dns.Converse(ctx, conn)
		})
		if err != nil {
			g.warn("cannot answer DNS over TCP", "error", err)
			return
		}
	}
	g.tcpUntil = time.Now().Add(tcpIdle)
	g.tcp.Input(p)
}

func (g *guest) closeTCP() {
	if g.tcp != nil {
		g.tcp.Close()
	}
	g.tcp, g.tcpUntil = nil, time.Time{}
}

// complain sends an ICMP error from the gateway: from the address that was asked, or else the sender's own.
func (g *guest) complain(p wire.Packet, problem wire.Problem) {
	n, _ := g.place()
	from := n.Facing(p.Src)
	if problem == wire.NoPort || problem == wire.NoProtocol {
		from = p.Dst
	}
	if frame := p.Complaint(problem, from); frame != nil && !n.IsBroadcast(p.Dst) && !n.IsBroadcast(p.Src) && g.errors.Allow() {
		g.deliver(frame)
	}
}
