// Package torii is the half of Torii-HLMAC (Rojas and others) that lives in the
// switches. A [Machine] hands the roots' prefixes down. A [Table] forwards by a
// frame's addresses alone, and turns it to another root where a link is dead. It does no I/O.
package torii

import (
	"time"

	"weft/internal/switchd/protocol"
)

// A notice is repeated ever more slowly, down to this, since none is acknowledged.
const refresh = 25 * protocol.Keepalive

// A Machine assigns one switch's addresses. Its zero value is a blank switch.
type Machine struct {
	view      protocol.View
	links     []*link
	byNumber  map[uint8]*link
	inherited Table
	table     *Table
}

// A link is a port that leads to a parent or a child.
type link struct {
	protocol.Port
	// heard is the neighbour's last notice. It outlasts the link's death and its daemon's silence.
	heard *notice

	told   notice
	repeat protocol.Backoff
}

// Resume has the machine go on from an earlier one's table, for as long as neighbours have not spoken.
func (m *Machine) Resume(t Table) { m.inherited = t }

// Table returns what the switch forwards by. A table never changes, and is replaced only by one that differs.
func (m *Machine) Table() *Table {
	if m.table == nil {
		m.table = &Table{Place: protocol.Place{Level: protocol.Unplaced}}
	}
	return m.table
}

// Settled reports whether the table may replace an earlier machine's. What it has yet to hear, it has from [Machine.Resume].
func (m *Machine) Settled() bool { return m.Table().Level != protocol.Unplaced }

// Forward implements [protocol.Forwarder].
func (m *Machine) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	return m.Table().Forward(in, frame, hash)
}

// Step implements [protocol.Machine].
func (m *Machine) Step(now time.Duration, in protocol.Input) (out []protocol.Message) {
	news := in.Changed || m.byNumber == nil
	if news {
		m.see(in.View)
	}
	for _, message := range in.Heard {
		news = m.hear(message) || news
	}
	if news {
		m.assign()
	}
	for _, l := range m.links {
		if l.Alive && l.repeat.Due(now, refresh) {
			n := l.told
			n.asks = l.heard == nil
			out = append(out, protocol.Message{Port: l.Number, Kind: protocol.KindTorii, Body: n.encode()})
		}
	}
	return out
}

// see keeps what is known of the links that still lead the same way to the same switch.
func (m *Machine) see(view protocol.View) {
	old := m.byNumber
	m.view, m.links, m.byNumber = view, nil, map[uint8]*link{}
	for _, p := range view.Ports {
		if p.Side != protocol.Up && p.Side != protocol.Down {
			continue
		}
		l := old[p.Number]
		if l == nil || l.Side != p.Side || l.Far.Switch != p.Far.Switch {
			l = &link{}
		}
		if p.Alive && !l.Alive {
			l.hurry()
		}
		l.Port, m.links, m.byNumber[p.Number] = p, append(m.links, l), l
	}
}

// hear reports whether a message has brought news.
func (m *Machine) hear(message protocol.Message) bool {
	l := m.byNumber[message.Port]
	if message.Kind != protocol.KindTorii || l == nil {
		return false
	}
	n, err := decode(message.Body)
	if err != nil || n.downward != (l.Side == protocol.Up) {
		return false
	}
	if n.asks {
		l.hurry()
	}
	if n.asks = false; l.heard != nil && *l.heard == n {
		return false
	}
	l.heard = &n
	return true
}

func (l *link) hurry() { l.repeat = protocol.Backoff{} }

func (l *link) tell(n notice) {
	if n != l.told {
		l.told = n
		l.hurry()
	}
}
