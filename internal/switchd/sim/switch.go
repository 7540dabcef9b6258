package sim

import (
	"fmt"
	"time"

	"weft/internal/model"
	"weft/internal/switchd/ldp"
	"weft/internal/switchd/protocol"
)

// A node is a switch or a host.
type node struct {
	name       string
	host, mute bool
	powered    bool
	ports      []*port
	numbered   [256]*port
	// rank is the level that the first cabling gives it.
	rank protocol.Level

	daemon            *ldp.Switch // nil unless it runs
	woken             bool
	startedAt, tickAt time.Duration
	saved             []byte
	kernel            *kernel // nil until a daemon has run
}

// A kernel forwards, and echoes keepalives, with or without a daemon.
type kernel struct {
	view    protocol.View
	machine Machine
}

func (n *Network) node(name string) *node {
	if n.named[name] == nil {
		panic(fmt.Sprintf("the network has no %s", name))
	}
	return n.named[name]
}

// Switches returns the names of all.
func (n *Network) Switches() []string { return names(n.nodes) }

// Hosts returns the names of all.
func (n *Network) Hosts() []string { return names(n.hosts) }

func names(nodes []*node) (names []string) {
	for _, s := range nodes {
		names = append(names, s.name)
	}
	return names
}

// View returns the last that a switch's daemon had; zero if none has run since it got power.
func (n *Network) View(name string) protocol.View {
	if k := n.node(name).kernel; k != nil {
		return k.view
	}
	return protocol.View{}
}

// Machine returns the one that a switch forwards by; nil if there is none.
func (n *Network) Machine(name string) Machine {
	if k := n.node(name).kernel; k != nil {
		return k.machine
	}
	return nil
}

// StartAll starts each switch at a random moment of the time to come.
func (n *Network) StartAll(within time.Duration) {
	n.stir(within)
	for _, s := range n.nodes {
		n.After(n.within(within), func() { n.Start(s.name) })
	}
}

// Start gives a switch power, and starts its daemon with the state that it has saved. One that runs is restarted.
func (n *Network) Start(name string) {
	n.Stop(name)
	s := n.node(name)
	c := ldp.Config{Name: name, Seed: n.random.Uint64(), Snapshot: s.saved}
	for _, p := range s.ports {
		c.Ports = append(c.Ports, p.name)
	}
	if s.kernel == nil || s.saved == nil {
		s.kernel = &kernel{}
	}
	if start := n.config.Mode.Start; start != nil {
		c.Machine = func(model.Mode) protocol.Machine { return start(s.kernel.machine) }
	}
	daemon, err := ldp.New(c)
	if err != nil {
		panic(err)
	}
	s.daemon, s.startedAt, s.tickAt, s.numbered = daemon, n.now, n.now, [256]*port{}
	hadPower := s.powered
	s.powered = true
	for _, p := range s.ports {
		s.number(p)
	}
	for _, p := range s.ports {
		if n.notice(p); !hadPower && p.far != nil {
			n.notice(p.far)
		}
	}
	delete(n.server.told, name)
}

func (s *node) number(p *port) {
	number, err := s.daemon.AddPort(p.name)
	if err != nil {
		panic(err)
	}
	p.number, p.echoed, s.numbered[number] = number, false, p
}

// Stop ends a switch's daemon. Its kernel goes on.
func (n *Network) Stop(name string) {
	if s := n.node(name); s.daemon != nil {
		s.saved, s.daemon = s.daemon.Snapshot(), nil
	}
}

// Wipe ends a switch's daemon, and deletes the state that it has saved.
func (n *Network) Wipe(name string) {
	n.Stop(name)
	n.node(name).saved = nil
}

// PowerOff ends a switch's daemon, its kernel and the carriers of its links.
func (n *Network) PowerOff(name string) {
	n.Stop(name)
	s := n.node(name)
	s.powered, s.kernel = false, nil
	for _, p := range s.ports {
		if p.far != nil {
			n.notice(p.far)
		}
	}
}

func (n *Network) step(s *node) {
	for _, p := range s.ports {
		if p.echoed {
			p.echoed = false
			s.daemon.Echo(p.number)
		}
	}
	out := s.daemon.Step(n.now - s.startedAt)
	if s.woken = false; n.now >= s.tickAt {
		s.tickAt = n.now + protocol.Keepalive
	}
	if out.Soon {
		n.After(ldp.EchoWait, func() { s.woken = true })
	}
	for _, number := range out.Probe {
		p := s.numbered[number]
		p.echoed = p.works() && p.far.node.kernel != nil
	}
	for _, m := range out.Send {
		n.send(s.numbered[m.Port], m)
	}

	s.kernel.view = s.daemon.View()
	s.kernel.machine, _ = s.daemon.Machine().(Machine)
	if out.Changed {
		n.report(s)
	}
}
