// Package portland is the half of PortLand that lives outside the hosts: the
// fabric manager, which runs in the server, and what a switch makes of its
// orders. It does no I/O; the eBPF is in the package below it.
package portland

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// broadcast is the ID of the tree that joins all edges.
const broadcast = 0

// maxExceptions bounds the entries, in all switches together, of multicast
// senders that need trees of their own. It bounds the time to find them as well.
const maxExceptions = 16384

// A Manager is the fabric manager. All its state is soft: a new one learns it
// from the switches and the hosts. The zero Manager is ready for use, by one
// goroutine at a time.
type Manager struct {
	// Serial counts the updates. Start it above any that an earlier manager has reached.
	Serial uint64

	views  []protocol.View
	matrix *matrix
	avoid  [][]protocol.Avoid // by the switches' indexes
	flood  layout
	leases

	orders    map[string]protocol.Orders
	confirmed map[string]uint64
}

// Update takes the latest view of each switch that is in touch, and returns the
// names of those whose orders have changed, for that reason or for a lease's.
func (m *Manager) Update(views []protocol.View) (affected []string) {
	m.Serial++
	views = slices.SortedFunc(slices.Values(views), func(a, b protocol.View) int { return cmp.Compare(a.Name, b.Name) })
	if m.matrix == nil || !slices.EqualFunc(views, m.views, sameView) {
		m.survey(views)
	}
	groups := make([][]protocol.Group, len(m.matrix.nodes))
	for _, l := range append([]layout{m.flood}, m.plantTrees()...) {
		for _, e := range l.entries {
			groups[e.at.index] = append(groups[e.at.index], e.Group)
		}
	}
	last := m.orders
	m.orders = make(map[string]protocol.Orders, len(views))
	for _, v := range views {
		o := protocol.Orders{Serial: last[v.Name].Serial}
		if n := m.matrix.named[v.Name]; isPlaced(n.Place) {
			o.Avoid, o.Groups = m.avoid[n.index], groups[n.index]
		}
		if o.Serial == 0 || !o.Equal(last[v.Name]) {
			o.Serial, affected = m.Serial, append(affected, v.Name)
		}
		m.orders[v.Name] = o
	}
	maps.DeleteFunc(m.confirmed, func(name string, _ uint64) bool { return m.orders[name].Serial == 0 })
	return affected
}

func sameView(a, b protocol.View) bool {
	return a.Name == b.Name && a.Place == b.Place && slices.Equal(a.Ports, b.Ports)
}

// Complete adds the manager's part to a switch's orders.
func (m *Manager) Complete(name string, o protocol.Orders) protocol.Orders {
	own := m.orders[name]
	o.Serial, o.Avoid, o.Groups = own.Serial, own.Avoid, own.Groups
	return o
}

// Confirm notes that a switch forwards by the orders with some serial.
func (m *Manager) Confirm(name string, serial uint64) {
	if m.confirmed == nil {
		m.confirmed = map[string]uint64{}
	}
	if serial <= m.orders[name].Serial {
		m.confirmed[name] = serial
	}
}

func (m *Manager) survey(views []protocol.View) {
	m.views, m.matrix, m.avoid = views, newMatrix(views), nil
	for _, n := range m.matrix.nodes {
		m.avoid = append(m.avoid, m.matrix.avoid(n))
	}
	p := m.matrix.newPlanter(broadcast)
	for _, e := range m.matrix.edges {
		p.senders.add(e.index)
		p.members.add(e.index)
	}
	m.flood = p.plant(math.MaxInt)
	for _, t := range m.trees {
		t.planted = 0
	}
}

// plantTrees lays out those that have changed. Each tenant's first tree has its
// share of the exceptions before any tenant's second.
func (m *Manager) plantTrees() (layouts []layout) {
	budget := maxExceptions
	for _, t := range slices.SortedFunc(maps.Values(m.trees), func(a, b *tree) int {
		return cmp.Or(cmp.Compare(a.seniority, b.seniority), cmp.Compare(a.id, b.id))
	}) {
		if t.planted == 0 || t.exceptions > max(budget, 0) {
			t.layout, t.planted = m.plant(t, budget), m.Serial
		}
		// While a new manager is still hearing from the switches, they are better off with the last one's tree.
		if t.used = t.used || len(t.served) > 0; t.used {
			layouts, budget = append(layouts, t.layout), budget-t.exceptions
		}
	}
	return layouts
}

func (m *Manager) plant(t *tree, budget int) layout {
	p, known := m.matrix.newPlanter(t.id), true
	for at := range t.senders {
		if e := m.matrix.at[at]; e != nil {
			p.senders.add(e.index)
		}
	}
	for _, host := range t.members {
		e := m.matrix.at[Prefix{host.Pod, host.Position}]
		if known = known && e != nil && !e.mute; e != nil {
			p.members.add(e.index)
			p.hosts[e.index].Add(host.Port)
		}
	}
	l := p.plant(budget)
	if !known {
		l.served = nil
	}
	return l
}

// Ready reports whether a tree leads from a sender to all its members, whatever
// becomes of other senders, and every switch on it has said that it is in place.
func (m *Manager) Ready(id uint32, sender lmac.PMAC) bool {
	t := m.trees[id]
	return t != nil && t.planted != 0 && t.served[Prefix{sender.Pod, sender.Position}] && !slices.ContainsFunc(t.entries, func(e entry) bool {
		return m.confirmed[e.at.Name] < min(t.planted, m.orders[e.at.Name].Serial)
	})
}
