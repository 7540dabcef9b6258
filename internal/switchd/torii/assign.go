package torii

import (
	"cmp"
	"slices"

	"weft/internal/switchd/protocol"
)

// assign works out the table, and what each neighbour is to be told (section II-A).
func (m *Machine) assign() {
	t := &Table{Place: m.view.Place}
	for _, p := range m.view.Ports {
		if !p.Alive || p.Side == protocol.Undecided || p.Side == protocol.Miswired {
			continue
		}
		if t.Alive.Add(p.Number); p.Side == protocol.Host {
			t.Hosts.Add(p.Number)
		}
	}

	var parents []*link
	var reported census
	offer := notice{downward: true, held: prefixOf(t.Root), live: prefixOf(t.Root)}
	for _, l := range m.links {
		n := m.offered(l)
		if !l.Alive {
			n.live, n.pods = 0, protocol.PortSet{}
		}
		if l.Side == protocol.Down {
			reported = reported.with(n.census)
			continue
		}
		offer.held, offer.live, offer.census = offer.held|n.held, offer.live|n.live, offer.with(n.census)
		if l.Alive {
			parents = append(parents, l)
		}
	}
	m.assignUp(t, parents)
	offer.census = offer.with(t.assignDown(m.links))

	// An edge turns what it was offered round. Above it, nothing from below goes down again, or it would never die out.
	if t.Level == protocol.Edge {
		reported = offer.census
	}
	known := offer.with(reported)
	t.Pods, t.Positions = known.pods, known.positions
	if t.Level == protocol.Aggregation {
		reported.positions = protocol.PortSet{}
	}
	for _, l := range m.links {
		if l.Side == protocol.Up {
			l.tell(notice{census: reported})
		} else {
			l.tell(offer)
		}
	}
	if *t != *m.Table() {
		m.table = t
	}
}

// offered returns a neighbour's notice, or else the best guess at it.
func (m *Machine) offered(l *link) notice {
	if l.heard != nil {
		return *l.heard
	}
	n := notice{held: prefixOf(l.Far.Root)}
	// What goes down must not come from below, as these may have.
	if l.Side == protocol.Down || m.view.Level == protocol.Edge {
		n.census = census{m.inherited.Pods, m.inherited.Positions}
	}
	if n.held == 0 {
		for p, port := range m.inherited.Up {
			if port == l.Number {
				n.held |= 1 << p
			}
		}
	}
	n.live = n.held
	return n
}

// assignUp gives each prefix its port. Where there are several ways up to a root, the roots share them out.
func (m *Machine) assignUp(t *Table, parents []*link) {
	offers := make([]notice, len(parents))
	for i, l := range parents {
		offers[i] = m.offered(l)
	}
	for p := range prefix(Prefixes) {
		var live, held []uint8
		for i, l := range parents {
			if offers[i].live.has(p) {
				live = append(live, l.Number)
			} else if offers[i].held.has(p) {
				held = append(held, l.Number)
			}
		}
		// A parent that has lost a root still joins the edges below it.
		if t.Up[p] = cmp.Or(share(live, uint8(p)), share(held, uint8(p))); live != nil {
			t.addChoice(p)
		}
	}
	// So does one that has no root at all. It borrows a prefix that is of no other use here.
	for _, l := range parents {
		if spare := slices.Index(t.Up[:], 0); t.Level == protocol.Edge && spare >= 0 && !slices.Contains(t.Up[:], l.Number) {
			t.Up[spare] = l.Number
		}
	}
	if t.Count > 0 || t.Level != protocol.Edge {
		return
	}
	for p, port := range t.Up {
		if port != 0 {
			t.addChoice(prefix(p))
		}
	}
}

func (t *Table) addChoice(p prefix) {
	t.Choices[t.Count] = uint8(p)
	t.Count++
}

// assignDown gives each child's number its port, and returns the numbers.
func (t *Table) assignDown(links []*link) (below census) {
	ways := map[uint8][]uint8{}
	for _, l := range links {
		number := l.Far.Pod
		if l.Side != protocol.Down || number == 0 {
			continue
		}
		if t.Level != protocol.Core {
			if number = l.Far.Position; number == 0 || l.Far.Pod != t.Pod {
				continue
			}
			below.positions.Add(number)
		}
		if l.Alive {
			ways[number], t.Below[l.Number] = append(ways[number], l.Number), number
			below.pods.Add(l.Far.Pod)
		}
	}
	for number, ports := range ways {
		t.Down[number] = share(ports, t.Root)
	}
	return below
}

// share returns the one of some ports that falls to a root; 0 if there are none.
func share(ports []uint8, root uint8) uint8 {
	if len(ports) == 0 {
		return 0
	}
	return ports[int(root)%len(ports)]
}
