package slowpath

import (
	"context"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// maxQueries is more than any frame has ports in it.
const maxQueries = 6

// A question is what a frame needs of the directory.
type question struct {
	queries [maxQueries]model.Query // in networks that the view has in part
	count   int
	whole   bool // it also needs the latest of those that it has whole
}

// question returns what a frame that has missed the tables needs. The networks are the scene's.
func (s *Scene) question(networks map[model.NetworkName]*gateway.Network, f datapath.Frame, heard overhearer) (q question) {
	guest := s.Guests[f.From]
	switch n := networks[guest.Network]; {
	case s.View == nil || len(s.View.Partial) == 0:
	case n != nil && f.Errand == datapath.Stranger:
		q = inboundQuestion(n, f.Data)
	case n != nil:
		q = outboundQuestion(n, n.View.Ports[guest.Port], f.Data, heard)
	case f.From == datapath.UplinkSlot && s.SourceOf != nil:
		if number, ok := s.SourceOf(f.Data); ok {
			q.add(s.View, model.Query{Number: number})
			q.whole = true
		}
	}
	return q
}

// ask returns when the tables are as good as they get.
func (q *question) ask(ctx context.Context, agent Agent) {
	if q.count > 0 {
		_ = agent.Lookup(ctx, q.queries[:q.count]...)
	}
	if q.whole || q.count == 0 {
		agent.CatchUp(ctx)
	}
}

// add takes a query that has its network, or a number.
func (q *question) add(v *model.View, query model.Query) {
	switch _, partial := v.Partial[query.Network]; {
	case !partial && query.Network != "":
		q.whole = true
	case q.count < maxQueries && !slices.Contains(q.queries[:q.count], query):
		q.queries[q.count] = query
		q.count++
	}
}

func (q *question) addMAC(n *gateway.Network, mac encap.MAC) {
	if !mac.IsMulticast() && !mac.IsZero() && mac != model.GatewayMAC {
		q.add(n.View, model.Query{Network: n.Name, MAC: mac})
	}
}

// addAddr adds an address as a network's guests mean it, if a port could have it.
func (q *question) addAddr(n *gateway.Network, a netip.Addr) {
	switch s, connected := n.SubnetOf(a); {
	case n.IsGateway(a) || n.IsBroadcast(a):
	case connected:
		q.add(n.View, model.Query{Network: s.Network.Name, IP: a})
	case n.Managed() && isFromMAC(a):
		q.add(n.View, model.Query{Network: n.Name, IP: a})
	}
}

func isFromMAC(a netip.Addr) bool {
	_, ok := model.MACOfLinkLocal(a)
	return ok
}

// An overhearer has the MACs that gateways have heard from.
type overhearer interface {
	Overheard(vni encap.VNI, ip netip.Addr) (encap.MAC, bool)
}

// outboundQuestion asks for each port that decides what becomes of a guest's frame.
func outboundQuestion(n *gateway.Network, port model.Port, frame []byte, heard overhearer) (q question) {
	const macLen = len(encap.MAC{})
	if len(frame) < 2*macLen {
		return q
	}
	own := func(a netip.Addr) bool { return a == model.LinkLocal(port.MAC) || slices.Contains(port.IPs, a) }
	q.addMAC(n, encap.MAC(frame))
	if src := encap.MAC(frame[macLen:]); src != port.MAC {
		q.addMAC(n, src) // it must not pass for another port
	}
	if target, ok := wire.Target(frame); ok && !own(target) && n.IsOnLink(target) {
		q.addAddr(n, target)
	}
	p, ok := wire.Parse(frame)
	if !ok {
		return q
	}
	if isFromMAC(p.Src) && !own(p.Src) {
		q.addAddr(n, p.Src)
	}
	q.addAddr(n, p.Dst)
	if hop, in, ok := n.Route(p.Dst); ok && p.DstMAC() == model.GatewayMAC {
		q.addAddr(n, hop)
		if mac, ok := heard.Overheard(in.Network.VNI, hop); ok {
			q.addMAC(in.Network, mac)
		}
	}
	return q
}

// inboundQuestion asks for the sender of a frame, whose groups may let it in.
func inboundQuestion(n *gateway.Network, frame []byte) (q question) {
	if p, ok := wire.Parse(frame); ok {
		q.addAddr(n, p.Src)
		q.addMAC(n, p.SrcMAC()) // which tells, of those who share an address
	}
	return q
}
