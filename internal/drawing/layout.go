package drawing

import (
	"cmp"
	"math"
	"slices"
	"unicode/utf8"

	"weft/fabric"
)

const (
	boxHeight = 28
	charWidth = 7.5 // of the monospace font
	gap       = 24
	rowHeight = 130
	margin    = 30
)

type point struct{ x, y float64 }

// A box is a switch or a host.
type box struct {
	point
	name       string
	host, edge bool
	level      int // hops from the edge; -1 for a host
	peers      []*box
}

func (b *box) width() float64 { return charWidth*float64(utf8.RuneCountInString(b.name)) + 20 }

// A layout has every box at its place, within a width and a height.
type layout struct {
	boxes  []*box
	byName map[string]*box
	size   point
	ring   bool
}

// arrange puts a layered fabric in rows, with the hosts at the bottom, and any other in a ring.
func arrange(t fabric.Topology) *layout {
	l := &layout{byName: map[string]*box{}}
	add := func(name string, host bool) {
		if l.byName[name] == nil {
			l.byName[name] = &box{name: name, host: host, level: -1}
			l.boxes = append(l.boxes, l.byName[name])
		}
	}
	for _, s := range t.Switches {
		add(s.Name, false)
	}
	for _, link := range t.Links {
		add(link.A.Node, true)
		add(link.B.Node, true)
		a, b := l.byName[link.A.Node], l.byName[link.B.Node]
		a.peers, b.peers = append(a.peers, b), append(b.peers, a)
	}

	var queue []*box
	for _, s := range t.Edges() {
		b := l.byName[s.Name]
		b.edge, b.level, queue = true, 0, append(queue, b)
	}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, next := range queue[0].peers {
			if !next.host && next.level < 0 {
				next.level, queue = queue[0].level+1, append(queue, next)
			}
		}
	}
	trunks, level := t.Trunks(), 0
	for _, link := range trunks {
		if l.byName[link.A.Node].level == l.byName[link.B.Node].level {
			level++
		}
	}
	if l.ring = len(t.Switches) > 2 && 3*level > len(trunks); l.ring {
		l.inRing()
	} else {
		l.inRows()
	}
	l.frame()
	return l
}

func (l *layout) inRows() {
	rows := map[int][]*box{}
	for _, b := range l.boxes {
		rows[b.level] = append(rows[b.level], b)
	}
	width := 0.0
	for _, row := range rows {
		width = max(width, slot(row)*float64(len(row)))
	}
	// Each row is ordered by where its neighbours are, in the row nearer to the edge.
	spread := func(level, anchor int) {
		row := rows[level]
		for _, b := range row {
			b.x = b.meanX(func(p *box) bool { return p.level == anchor })
		}
		slices.SortStableFunc(row, func(a, b *box) int { return cmp.Compare(a.x, b.x) })
		for i, b := range row {
			b.point = point{width * (float64(i) + 0.5) / float64(len(row)), -float64(level) * max(rowHeight, width/16)}
		}
	}
	for level := 0; rows[level] != nil; level++ {
		spread(level, level-1)
	}
	spread(-1, 0)
}

func (l *layout) inRing() {
	var switches, hosts []*box
	for _, b := range l.boxes {
		if b.host {
			hosts = append(hosts, b)
		} else {
			switches = append(switches, b)
		}
	}
	around := func(boxes []*box, radius float64) {
		for i, b := range boxes {
			sin, cos := math.Sincos(2 * math.Pi * float64(i) / float64(len(boxes)))
			b.point = point{radius * sin, -radius * cos}
		}
	}
	groups, most := map[*box][]*box{}, 1
	for _, h := range hosts {
		groups[h.peers[0]] = append(groups[h.peers[0]], h)
		most = max(most, len(groups[h.peers[0]]))
	}
	pitch := slot(l.boxes)
	radius := max(rowHeight, pitch*float64(len(switches)*most)/(2*math.Pi))
	around(switches, radius)
	for s, group := range groups {
		outer := radius + pitch + gap
		for i, h := range group {
			sin, cos := math.Sincos(math.Atan2(s.x, -s.y) + (float64(i)-float64(len(group)-1)/2)*pitch/outer)
			h.point = point{outer * sin, -outer * cos}
		}
	}
}

// slot returns the room that each of some boxes gets.
func slot(boxes []*box) (width float64) {
	for _, b := range boxes {
		width = max(width, b.width()+gap)
	}
	return width
}

func (b *box) meanX(counts func(*box) bool) (x float64) {
	n := 0.0
	for _, p := range b.peers {
		if counts(p) {
			x, n = x+p.x, n+1
		}
	}
	return x / max(n, 1)
}

// frame moves the boxes inside the margins.
func (l *layout) frame() {
	low := point{math.Inf(1), math.Inf(1)}
	for _, b := range l.boxes {
		low = point{min(low.x, b.x-b.width()/2), min(low.y, b.y-boxHeight/2)}
	}
	for _, b := range l.boxes {
		b.point = point{b.x - low.x + margin, b.y - low.y + 2*margin} // arcs rise above the top row
		l.size = point{max(l.size.x, b.x+b.width()/2+margin), max(l.size.y, b.y+boxHeight/2+margin)}
	}
}
