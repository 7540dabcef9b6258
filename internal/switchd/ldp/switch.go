// Package ldp is the Location Discovery Protocol of section 3.4 of the PortLand
// paper, by which a switch finds its place in every mode. It does no I/O and reads
// no clock, so the daemon and the simulator drive it alike.
package ldp

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"weft/internal/model"
	"weft/internal/switchd/protocol"
)

// Config describes a switch.
type Config struct {
	Name  string
	Ports []string
	// Seed must differ from start to start: neighbours tell a restart by it.
	Seed uint64
	// Snapshot is the last that [Switch.Snapshot] returned; nil for a blank switch.
	Snapshot []byte
	// Machine makes a mode's machine, whenever the orders name another mode. It may be nil, or return nil.
	Machine func(model.Mode) protocol.Machine
}

// A Switch runs discovery, and on what that finds the machine of its mode. Tell
// it what has happened, and then call [Switch.Step]. It is not for several goroutines.
type Switch struct {
	name     string
	boot     uint64
	random   *rand.Rand
	ports    []*port // by their numbers
	numbered [maxNumber + 1]*port

	place    protocol.Place
	survey   survey
	wanted   protocol.Level // the level that it takes once that has held
	wantedAt time.Duration
	recalled protocol.Level // the one that it had before it lost its records, as neighbours say
	proposal uint8

	orders protocol.Orders
	view   protocol.View

	newMachine func(model.Mode) protocol.Machine
	machine    protocol.Machine
	mode       model.Mode
	heard      []protocol.Message

	now, nextTick time.Duration
	ticks         int
	// reviewAt is when the place and the ports' sides have to be worked out again.
	reviewAt time.Duration
	changed  bool
}

// Output is what a step asks of its caller.
type Output struct {
	Send []protocol.Message
	// Probe has the ports that are to send one keepalive each.
	Probe []uint8
	// Changed says that there is a view to report, and a snapshot to save.
	Changed bool
	// Soon asks for the echoes and a further step after [EchoWait], since a link is about to be found dead.
	Soon bool
}

const never = time.Duration(1<<63 - 1)

// New returns a switch whose ports have no carrier, or are as its snapshot has them.
func New(c Config) (*Switch, error) {
	if !isName(c.Name, maxSwitchName) {
		return nil, fmt.Errorf("%.80q is not a switch's name: use up to %d printable characters", c.Name, maxSwitchName)
	}
	s := &Switch{
		name: c.Name, random: rand.New(rand.NewPCG(c.Seed, 0)), newMachine: c.Machine,
		place: protocol.Place{Level: protocol.Unplaced}, wanted: protocol.Unplaced, recalled: protocol.Unplaced, changed: true,
	}
	s.boot = s.random.Uint64() | 1
	if c.Snapshot != nil {
		if err := s.restore(c.Snapshot, c.Ports); err != nil {
			return nil, err
		}
	}
	if err := s.addPorts(c.Ports); err != nil {
		return nil, err
	}
	s.publish()
	s.followMode()
	return s, nil
}

// View returns what the switch knew after its last step.
func (s *Switch) View() protocol.View { return s.view }

// Orders returns the last that it was given, before a restart if need be.
func (s *Switch) Orders() protocol.Orders { return s.orders }

// Mode returns the mode of [Switch.Machine].
func (s *Switch) Mode() model.Mode { return s.mode }

// Machine returns the machine that the last step drove; nil if there is no mode.
func (s *Switch) Machine() protocol.Machine { return s.machine }

// Order takes in what the server says.
func (s *Switch) Order(o protocol.Orders) {
	if o.Root != s.orders.Root || o.Pod != s.orders.Pod || o.Position != s.orders.Position {
		s.review()
	}
	s.orders, s.changed = o, s.changed || !o.Equal(s.orders)
}

// Hear takes in a message of any kind. One that makes no sense is dropped.
func (s *Switch) Hear(m protocol.Message) {
	switch p := s.numbered[m.Port]; {
	case p == nil:
	case m.Kind == protocol.KindLDP:
		if a, err := parseAnnouncement(m.Body); err == nil {
			s.hear(p, a)
		}
	case p.far != nil && p.side != protocol.Miswired:
		s.heard = append(s.heard, m)
	}
}

// Step must follow whatever has happened, and come at least once every [protocol.Keepalive].
func (s *Switch) Step(now time.Duration) (out Output) {
	s.now = now
	out.Probe, out.Soon = s.probe()
	if now >= s.reviewAt {
		s.reviewAt = never
		s.findLevel()
		s.findPod()
		s.findSides()
		s.findPosition()
		s.findRoot()
		s.compose()
		s.publish()
	}
	out.Send = s.announce()

	out.Changed, s.changed = s.changed, false
	if s.followMode(); s.machine != nil {
		out.Send = append(out.Send, s.machine.Step(now, protocol.Input{View: s.view, Orders: s.orders, Changed: out.Changed, Heard: s.heard})...)
	}
	s.heard = nil
	return out
}

func (s *Switch) review() { s.reviewAt = 0 }

// reached reports whether a time has come, and otherwise asks for a review then.
func (s *Switch) reached(t time.Duration) bool {
	if s.now < t {
		s.reviewAt = min(s.reviewAt, t)
	}
	return s.now >= t
}

func (s *Switch) followMode() {
	if s.mode == s.orders.Mode {
		return
	}
	s.mode, s.machine = s.orders.Mode, nil
	if s.mode != "" && s.newMachine != nil {
		s.machine = s.newMachine(s.mode)
	}
}

func (s *Switch) publish() {
	ports := make([]protocol.Port, len(s.ports))
	for i, p := range s.ports {
		ports[i] = protocol.Port{Name: p.name, Number: p.number, Side: p.side, Alive: p.alive(), Fault: p.fault}
		if p.far != nil {
			ports[i].Far = protocol.Neighbour{Switch: p.far.Switch, Place: p.farPlace, Port: p.far.Port, Number: p.far.Number}
		}
	}
	if s.view.Name == "" || s.view.Place != s.place || !slices.Equal(s.view.Ports, ports) {
		s.view, s.changed = protocol.View{Name: s.name, Place: s.place, Ports: ports}, true
	}
}

func (s *Switch) insert(p *port) {
	at, _ := slices.BinarySearchFunc(s.ports, p, func(a, b *port) int { return cmp.Compare(a.number, b.number) })
	s.ports, s.numbered[p.number] = slices.Insert(s.ports, at, p), p
	s.review()
}
