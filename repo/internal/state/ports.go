package state

import (
	"cmp"
	"iter"
	"strings"
	"sync/atomic"

	"github.com/tidwall/btree"

	"weft/internal/model"
)

// narrow is the degree of the trees that each binding changes. A write copies
// every node on its way, so theirs are smaller than usual.
const narrow = 12

// ports has every port's entry, and counts and finds them.
type ports struct {
	entries btree.Map[model.PortName, *entry]
	count   int
	bound   btree.Map[model.HostName, *guests]
	// copy tells this from every other copy.
	copy uint64
}

// guests are the ports that run on one host. Only the copy that made them may change them.
type guests struct {
	names btree.Map[model.PortName, struct{}]
	copy  uint64
}

var copies atomic.Uint64

func (p *ports) detach() {
	detach(&p.entries)
	detach(&p.bound)
	p.copy = copies.Add(1)
}

func setNarrow[K cmp.Ordered, V any](m *btree.Map[K, V], key K, value V) {
	if m.Len() == 0 {
		*m = *btree.NewMap[K, V](narrow)
	}
	m.Set(key, value)
}

// addPort replaces one of a port's three records.
func (s *State) addPort(r *Record) {
	name := model.PortName(r.Name)
	e := &entry{}
	if old, ok := s.ports.entries.Get(name); ok {
		*e = *old
	} else {
		e.name = model.PortName(strings.Clone(r.Name)) // or it would keep etcd's key alive
	}
	switch r.Kind {
	case KindPort:
		s.indexPort(e, -1)
		if r.Delete {
			e.setPort(&model.Port{}, 0)
		} else {
			e.setPort(&r.port, max(r.revision, 1))
		}
		s.indexPort(e, +1)
	case KindBinding:
		was := e.binding()
		e.setBinding(r.port.Binding, r.port.Multicast)
		s.ports.move(e.name, was, r.port.Binding)
	case KindNumbers:
		s.numbers.hold(e.name, e.rest().numbers, r.port.Numbers)
		e.setNumbers(r.port.Numbers)
	}
	if e.empty() {
		s.ports.entries.Delete(name)
	} else {
		setNarrow(&s.ports.entries, e.name, e)
	}
}

// indexPort counts a port and its addresses in, or with -1 out.
func (s *State) indexPort(e *entry, by int) {
	if !e.exists() {
		return
	}
	p := e.port()
	if s.ledger.chargePort(p, by); by > 0 {
		s.claims.add(p)
	} else {
		s.claims.Release(p)
	}
	s.ports.count += by
}

func (p *ports) move(port model.PortName, from, to model.Binding) {
	if from.Host == to.Host && from.Bound() == to.Bound() {
		return
	}
	if from.Bound() {
		g := p.guestsOf(from.Host)
		if g.names.Delete(port); g.names.Len() == 0 {
			p.bound.Delete(from.Host)
		}
	}
	if to.Bound() {
		setNarrow(&p.guestsOf(to.Host).names, port, struct{}{})
	}
}

// guestsOf returns a host's guests, for its caller to change.
func (p *ports) guestsOf(host model.HostName) *guests {
	old, ok := p.bound.Get(host)
	if ok && old.copy == p.copy {
		return old
	}
	g := &guests{copy: p.copy}
	if ok {
		g.names = old.names
		detach(&g.names)
	}
	setNarrow(&p.bound, host, g)
	return g
}

// Port looks a port up.
func (s *State) Port(name model.PortName) (model.Port, bool) {
	if e, ok := s.ports.entries.Get(name); ok && e.exists() {
		return e.port(), true
	}
	return model.Port{}, false
}

// PortVersion returns the revision of a port's own record; 0 if there is no such port.
func (s *State) PortVersion(name model.PortName) int64 {
	if e, ok := s.ports.entries.Get(name); ok {
		return e.version
	}
	return 0
}

// Ports yields the ports at or below a path.
func (s *State) Ports(path string) iter.Seq[model.Port] { return s.PortsFrom(path, "") }

// PortsFrom yields those of them whose names come after one.
func (s *State) PortsFrom(path string, after model.PortName) iter.Seq[model.Port] {
	return func(yield func(model.Port) bool) {
		if p, ok := s.Port(model.PortName(path)); ok {
			if p.Name > after {
				yield(p)
			}
			return
		}
		prefix := strings.TrimPrefix(path+"/", "/")
		s.ports.entries.Ascend(max(model.PortName(prefix), after), func(name model.PortName, e *entry) bool {
			return strings.HasPrefix(string(name), prefix) && (name == after || !e.exists() || yield(e.port()))
		})
	}
}

// PortCount returns the number of ports.
func (s *State) PortCount() int { return s.ports.count }

// BoundTo yields the names of the ports that run on a host.
func (s *State) BoundTo(host model.HostName) iter.Seq[model.PortName] {
	return func(yield func(model.PortName) bool) {
		for _, g := range under(&s.ports.bound, string(host)) {
			for name := range under(&g.names, "") {
				if !yield(name) {
					return
				}
			}
		}
	}
}

// Bound yields the names of the ports that run anywhere.
func (s *State) Bound() iter.Seq[model.PortName] { return s.BoundTo("") }

// BoundCount returns the number of ports that run on a host.
func (s *State) BoundCount(host model.HostName) int {
	if g, ok := s.ports.bound.Get(host); ok {
		return g.names.Len()
	}
	return 0
}

// Owner returns the port that has an address.
func (s *State) Owner(claim Claim) (model.PortName, bool) { return s.claims.Owner(claim) }

// Sharer returns one of the ports that have an address among their allowed ones.
func (s *State) Sharer(claim Claim) (model.PortName, bool) { return s.claims.Sharer(claim) }
