package sim

import (
	"fmt"
	"slices"
	"time"

	"weft/fabric"
	"weft/internal/switchd/protocol"
)

type port struct {
	node   *node
	name   string
	number uint8 // 0 until a daemon has given it one
	far    *port // nil if it has no cable
	state  State
	echoed bool
}

// A State is that of a link.
type State uint8

// The states.
const (
	Working State = iota
	// Cut links have no carrier.
	Cut
	// Silent links keep their carrier, and drop everything.
	Silent
)

func (p *port) carrier() bool {
	return p.far != nil && p.state != Cut && p.node.powered && p.far.node.powered
}
func (p *port) works() bool { return p.carrier() && p.state == Working }
func (p *port) end() fabric.End {
	return fabric.End{Node: p.node.name, Port: p.name}
}

// port makes one that is new, and a host for a node that is.
func (n *Network) port(e fabric.End) *port {
	s := n.named[e.Node]
	if s == nil {
		s = &node{name: e.Node, host: true, powered: true, mute: n.random.Float64() < n.config.Silence}
		n.named[e.Node], n.hosts = s, append(n.hosts, s)
	}
	if i := slices.IndexFunc(s.ports, func(p *port) bool { return p.name == e.Port }); i >= 0 {
		return s.ports[i]
	}
	p := &port{node: s, name: e.Port}
	if s.ports = append(s.ports, p); s.daemon != nil {
		s.number(p)
	}
	return p
}

// Plug lays a cable, in place of any that its ports have. It makes the ports and the host that it needs.
func (n *Network) Plug(l fabric.Link) {
	n.Unplug(l.A)
	n.Unplug(l.B)
	a, b := n.port(l.A), n.port(l.B)
	a.far, b.far = b, a
	n.set(a, Working)
}

// Unplug takes the cable of a port away.
func (n *Network) Unplug(e fabric.End) {
	if p := n.port(e); p.far != nil {
		n.set(p, Cut)
		p.far.far, p.far = nil, nil
	}
}

// Link returns the first cable between two nodes.
func (n *Network) Link(a, b string) fabric.Link {
	for _, p := range n.node(a).ports {
		if p.far != nil && p.far.node.name == b {
			return fabric.Link{A: p.end(), B: p.far.end()}
		}
	}
	panic(fmt.Sprintf("no cable joins %s and %s", a, b))
}

// Set fails or mends a link.
func (n *Network) Set(l fabric.Link, state State) { n.set(n.port(l.A), state) }

func (n *Network) set(p *port, state State) {
	p.state, p.far.state = state, state
	n.notice(p)
	n.notice(p.far)
}

// slowestHost is the longest that one takes to speak to a switch that it has not met.
const slowestHost = 400 * time.Millisecond

// notice tells a port's daemon of its carrier.
func (n *Network) notice(p *port) {
	s := p.node
	if n.stir(0); s.daemon == nil {
		return
	}
	s.daemon.Carrier(p.number, p.carrier())
	s.woken = true
	if far := p.far; p.works() && far.node.host && !far.node.mute {
		n.After(n.within(slowestHost), func() {
			if s.daemon != nil && p.far == far && p.works() {
				s.daemon.HostSpoke(p.number)
				s.woken = true
			}
		})
	}
}

func (n *Network) send(p *port, m protocol.Message) {
	if len(m.Body) > protocol.MaxBody {
		panic(fmt.Sprintf("%s sends a message of kind %d with %d bytes, which no frame holds", p.node.name, m.Kind, len(m.Body)))
	}
	if !p.works() || p.far.node.host || n.random.Float64() < n.config.Loss {
		return
	}
	far := p.far
	deliver := func() {
		if s := far.node; s.daemon != nil && far.far == p && far.works() {
			s.daemon.Hear(protocol.Message{Port: far.number, Kind: m.Kind, Body: m.Body})
			s.woken = true
		}
	}
	n.After(instant+n.within(n.config.Jitter), deliver)
	if n.random.Float64() < n.config.Repeats {
		n.After(instant+n.within(4*n.config.Jitter), deliver)
	}
}
