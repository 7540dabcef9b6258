// Package trace follows a made-up frame through the datapath's programs, from
// host to host, and says in the user's words what becomes of it. The programs
// decide everything; this package stands in only for the agent and the fabric.
package trace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// maxHops is more hosts than relay one frame, whose outer TTL each of them halves.
const maxHops = 10

// A Host is the one on which a trace is now.
type Host interface {
	// State returns what the agent has programmed.
	State() (datapath.State, error)
	// Run is [datapath.Tracer.Run].
	Run(datapath.Trial) ([]datapath.Finding, error)
	// Consult asks the directory what the agent would for a frame that it holds.
	Consult(context.Context, datapath.Frame)
	// Fragments returns those that the agent would make of a frame that is too big.
	Fragments(datapath.Frame) [][]byte
	// Overheard returns the MAC from which the gateway has heard of an address.
	Overheard(encap.VNI, netip.Addr) (encap.MAC, bool)
	// Lookup brings ports of large networks into the view.
	Lookup(context.Context, ...model.Query) error
	// Path describes one of the paths to another host.
	Path(to model.HostID, number int) Path
	// Idle says why a device's guest can take no frames, if that is so.
	Idle(ifindex int) string
	// Continue has another host go on with the trace.
	Continue(context.Context, model.HostName, *rpc.TraceRequest) (*rpc.TraceResponse, error)
}

// A UsageError says that a request is wrong on any host, whatever that knows.
type UsageError struct{ error }

// Run traces a frame. If it breaks off after its first step, the response says why.
func Run(ctx context.Context, host Host, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	if req.GetHops() > maxHops {
		return nil, errors.New("the hosts pass the trace round in a circle: try again when they agree where the port is")
	}
	w := &walk{host: host, request: req}
	if err := w.refresh(); err != nil {
		return nil, err
	}
	verdict, err := w.begin(ctx)
	if err != nil && len(w.steps) == 0 {
		return nil, err
	}
	res := &rpc.TraceResponse{Steps: w.steps, Verdict: verdict}
	if err != nil {
		res.Verdict, res.Failure = nil, err.Error()
	}
	return res, nil
}

func (w *walk) begin(ctx context.Context) (*rpc.Verdict, error) {
	var p *packet
	frame, origin := w.request.GetFrame(), w.request.GetOrigin()
	if m := w.request.GetPacket(); m != nil {
		parsed, err := parsePacket(m)
		if p = &parsed; err != nil {
			return nil, UsageError{err}
		}
	} else if len(frame) < ethernetLen || len(frame) > maxSize {
		return nil, UsageError{fmt.Errorf("--frame has %d bytes: give from %d to %d", len(frame), ethernetLen, maxSize)}
	}

	switch origin {
	case rpc.Origin_ORIGIN_GUEST, rpc.Origin_ORIGIN_HOST:
		return w.beginAtPort(ctx, p, frame)
	case rpc.Origin_ORIGIN_OUTSIDE:
		return w.beginOutside(ctx, p, frame)
	case rpc.Origin_ORIGIN_FABRIC, rpc.Origin_ORIGIN_TUNNEL:
		if p != nil {
			return nil, UsageError{errors.New("a frame from the fabric must be given whole, with --frame")}
		}
		if w.request.GetHops() == 0 {
			w.say("packet", "the uplink receives %s", SummarizeUplink(frame, w.View.Fabric.TunnelPort()).GetText())
		}
		return w.follow(ctx, datapath.FromFabric(frame, origin == rpc.Origin_ORIGIN_TUNNEL))
	}
	return nil, fmt.Errorf("this agent can't trace from %v: upgrade it", origin)
}

func (w *walk) beginOutside(ctx context.Context, p *packet, frame []byte) (_ *rpc.Verdict, err error) {
	if p != nil {
		if !p.from.IsValid() {
			return nil, UsageError{errors.New("a packet from outside needs a sender: give --from-ip")}
		}
		p.fromMAC, p.toMAC = &model.GatewayMAC, &model.GatewayMAC
		if frame, err = p.frame(); err != nil {
			return nil, err
		}
	}
	// The world sends to the host that has the address.
	if parsed, ok := wire.Parse(frame); ok && w.request.GetHops() == 0 {
		for _, port := range w.View.Ports {
			if b := port.Binding; b.Bound() && b.HostID != w.Self && slices.Contains(port.PublicIPs, parsed.Dst) {
				return w.continueOn(ctx, b.Host, w.request)
			}
		}
	}
	w.say("packet", "the host routes %s", Summarize(frame).GetText())
	return w.follow(ctx, datapath.FromOutside(frame))
}

func (w *walk) beginAtPort(ctx context.Context, p *packet, frame []byte) (*rpc.Verdict, error) {
	from := w.request.GetFrom()
	slot, ok := w.slotOf(from)
	if !ok {
		return w.beginElsewhere(ctx, from)
	}
	if p != nil {
		verdict, err := w.address(ctx, slot, p)
		if verdict != nil || err != nil {
			return verdict, err
		}
		if frame, err = p.frame(); err != nil {
			return nil, err
		}
	}
	if w.request.GetOrigin() == rpc.Origin_ORIGIN_HOST {
		w.say("packet", "the host sends %s %s", w.name(slot), Summarize(frame).GetText())
		return w.follow(ctx, datapath.FromHost(slot, frame))
	}
	w.say("packet", "%s sends %s", w.name(slot), Summarize(frame).GetText())
	w.sender = slot
	return w.follow(ctx, datapath.FromGuest(slot, frame))
}

// beginElsewhere leaves the trace to the host that has its port.
func (w *walk) beginElsewhere(ctx context.Context, from string) (*rpc.Verdict, error) {
	if network, err := model.ParseNetworkName(from); err == nil {
		return nil, fmt.Errorf("%s has no physical segment of network %s: name one of its ports, or trace on a host that has the segment", w.self(), network)
	}
	name, err := model.ParsePortName(from)
	if err != nil {
		return nil, UsageError{err}
	}
	if _, partial := w.View.Partial[name.Network()]; partial {
		_ = w.host.Lookup(ctx, model.Query{Port: name}) // what is not found is reported below
		if err := w.refresh(); err != nil {
			return nil, err
		}
	}
	switch port, known := w.View.Ports[name]; {
	case !known:
		return nil, fmt.Errorf("%s knows no port %s: see 'weft get ports', and trace on the host that has it", w.self(), name)
	case !port.Binding.Bound() || port.Binding.HostID == w.Self:
		return nil, fmt.Errorf("port %s has no guest: start that, or attach a device with 'weft port attach'", name)
	default:
		return w.continueOn(ctx, port.Binding.Host, w.request)
	}
}

// address fills in what the user has left out, as the guest would. It returns a
// verdict if the guest would get no further than asking for its next hop.
func (w *walk) address(ctx context.Context, slot datapath.Slot, p *packet) (*rpc.Verdict, error) {
	port, network := w.holder(slot)
	n := gateway.Networks(w.View, w.MaxMTU())[network]
	// It asks honestly, so that a false source is judged on the packet itself.
	honest := packet{fromMAC: &port.MAC, from: sourceFor(port, p.to)}
	if n == nil || port.Name == "" && w.isGuest(slot) { // its port is gone, and all that it sends is dropped
		honest.from, p.toMAC = p.to, &wire.BroadcastMAC
	} else if port.Name == "" {
		honest.fromMAC = p.fromMAC
	}
	if p.fromMAC == nil {
		p.fromMAC = honest.fromMAC
	}
	if !p.from.IsValid() {
		p.from = honest.from
	} else if !honest.from.IsValid() {
		honest.from = p.from
	}

	switch {
	case p.fromMAC == nil:
		return nil, UsageError{errors.New("a packet from a physical segment needs a sender: give --from-mac and --from-ip")}
	case !p.from.IsValid():
		return nil, fmt.Errorf("weft knows no address of %s from which to send to %s: give --from-ip", w.name(slot), p.to)
	case p.toMAC != nil || p.asks:
	case w.request.GetOrigin() == rpc.Origin_ORIGIN_HOST:
		p.toMAC = &port.MAC
	case p.to.IsMulticast():
		p.toMAC = new(wire.GroupMAC(p.to))
	case p.to == wire.Broadcast || n.IsOnLink(p.to) && n.IsBroadcast(p.to):
		p.toMAC = &wire.BroadcastMAC
	case !n.Managed():
		return nil, fmt.Errorf("network %s has no subnets, so only its guests know who has %s: give --to-mac", network, p.to)
	default:
		return w.resolve(ctx, slot, n, honest, p)
	}
	return nil, nil
}

func sourceFor(port model.Port, to netip.Addr) netip.Addr {
	if port.Name != "" && to.Is6() && (to.IsLinkLocalUnicast() || to.IsLinkLocalMulticast()) {
		return model.LinkLocal(port.MAC)
	}
	if i := slices.IndexFunc(port.IPs, func(ip netip.Addr) bool { return ip.Is4() == to.Is4() }); i >= 0 {
		return port.IPs[i]
	}
	return netip.Addr{}
}

// resolve finds the MAC of a packet's next hop, by tracing the guest's question for it.
func (w *walk) resolve(ctx context.Context, slot datapath.Slot, n *gateway.Network, sender packet, p *packet) (*rpc.Verdict, error) {
	hop := p.to
	if home, ok := n.Home(sender.from); !n.IsOnLink(hop) {
		if !ok {
			return nil, fmt.Errorf("network %s has no gateway for %s: give --to-mac", n.Name, p.to)
		}
		hop = home.GatewayAddr()
	}
	if port, _ := w.holder(slot); slices.Contains(port.IPs, hop) {
		p.toMAC = &port.MAC
		return nil, nil
	}
	frame, err := sender.question(hop).frame()
	if err != nil {
		return nil, err
	}
	q := &walk{host: w.host, request: w.request, State: w.State, sender: slot, stays: true}
	q.say("packet", "%s first asks who has %s", w.name(slot), hop)
	verdict, err := q.follow(ctx, datapath.FromGuest(slot, frame))
	if w.State = q.State; err != nil || q.answer == nil && verdict.GetReason() != "" {
		w.steps = append(w.steps, q.steps...)
		return verdict, err
	}

	if q.answer != nil {
		p.toMAC = new(encap.MAC(q.answer[macLen:]))
		w.say("neighbour", "%s asks who has %s, and weft answers %s", w.name(slot), hop, p.toMAC)
		return nil, nil
	}
	mac, known := w.host.Overheard(n.VNI, hop)
	if !known {
		mac, known = model.MACOfLinkLocal(hop)
	}
	if !known {
		w.say("neighbour", "%s asks who has %s, which only the other guests can answer", w.name(slot), hop)
		return w.lost("unless one answers: weft has not heard who has %s; give its MAC with --to-mac", hop), nil
	}
	p.toMAC = &mac
	w.say("neighbour", "%s asks the other guests who has %s; as far as weft knows, %s has it", w.name(slot), hop, mac)
	return nil, nil
}
