package registry

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"weft/internal/model"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

func mostRoots(mode model.Mode) int {
	if mode == model.ModePortLand {
		return math.MaxUint8
	}
	return protocol.MaxRoots
}

// number returns what each switch is to hold. One that has not settled keeps what it has.
func (g *graph) number(held map[string]Numbers, mostRoots int) map[string]Numbers {
	next := make(map[string]Numbers, len(held))
	maps.Copy(next, held)
	g.numberRoots(next, mostRoots)
	g.numberPods(next)
	maps.DeleteFunc(next, func(_ string, n Numbers) bool { return n == Numbers{} })
	return next
}

// A pool counts who holds each number, or still shows it in a report. A number is
// so never in two places, not even while its last holder has yet to hear that it lost it.
type pool struct{ held, shown [math.MaxUint8 + 1]int }

// take returns the number that is wished for if nobody holds it, or else the lowest that is free; 0 if none is.
func (p *pool) take(wish uint8, most int) uint8 {
	n := int(wish)
	if n == 0 || n > most || p.held[n] > 0 {
		for n = 1; n <= most && p.held[n]+p.shown[n] > 0; {
			n++
		}
	}
	if n > most {
		return 0
	}
	p.held[n]++
	return uint8(n)
}

func (n *node) place() protocol.Place {
	if n.view == nil {
		return protocol.Place{Level: protocol.Unplaced}
	}
	return n.view.Place
}

// top reports whether a switch that has settled has none above it.
func (n *node) top() bool {
	return n.up == nil && (n.down != nil || n.alone()) &&
		!slices.ContainsFunc(n.view.Ports, func(p protocol.Port) bool { return p.Side == protocol.Up })
}

func (g *graph) numberRoots(numbers map[string]Numbers, most int) {
	var (
		roots   pool
		waiting []*node
	)
	for _, n := range g.nodes {
		own := numbers[n.name]
		if n.settled && !n.top() || int(own.Root) > most {
			own.Root = 0
			numbers[n.name] = own
		}
		if n.settled && n.top() && own.Root == 0 {
			waiting = append(waiting, n)
		}
		roots.shown[n.place().Root]++
	}
	for _, stranger := range g.strangers {
		roots.shown[stranger.Root]++
	}
	for _, own := range numbers {
		roots.held[own.Root]++
	}
	// A lower switch is more likely to have one above it that has yet to start.
	slices.SortStableFunc(waiting, func(a, b *node) int { return cmp.Compare(b.level, a.level) })
	for _, n := range waiting {
		own, wish := numbers[n.name], n.view.Root // it has one after a restore from an older backup
		if roots.shown[wish] > 1 {
			wish = 0
		}
		own.Root = roots.take(wish, most)
		numbers[n.name] = own
	}
}

func (g *graph) numberPods(numbers map[string]Numbers) {
	var free pool
	for _, n := range g.nodes {
		if n.settled && n.level != protocol.Edge {
			numbers[n.name] = Numbers{Root: numbers[n.name].Root}
		}
		if n.place().Level == protocol.Edge {
			free.shown[n.view.Pod]++
		}
	}
	for _, stranger := range g.strangers {
		free.shown[stranger.Pod]++
	}
	pods := g.grouping().pods
	for _, p := range pods {
		// An edge first wins a position from the switches above it.
		p.edges = slices.DeleteFunc(p.edges, func(n *node) bool { return numbers[n.name].Position == 0 && n.place().Position == 0 })
	}
	// Each pod first keeps what its edges have. Only then are the rest given new numbers.
	for _, had := range []func(*node) uint8{
		func(n *node) uint8 { return cmp.Or(n.recorded, &lmac.Switch{}).Pod },
		func(n *node) uint8 { return numbers[n.name].Pod },
		func(n *node) uint8 { return n.place().Pod },
	} {
		for _, p := range pods {
			if p.number == 0 {
				p.number = free.takeCommonest(p.edges, had)
			}
		}
	}
	for _, own := range numbers {
		free.shown[own.Pod]++ // its holder may be running, out of the server's sight
	}
	for _, p := range pods {
		if p.number == 0 && len(p.edges) > 0 {
			p.number = free.take(0, math.MaxUint8)
		}
		for _, n := range p.parents {
			numbers[n.name] = Numbers{Root: numbers[n.name].Root, Pod: p.number}
		}
	}
	numberPositions(pods, numbers)
}

// numberPositions lets each edge have the position that it holds or has won, unless
// another in its pod does: one that is away, or was once taken for another pod's.
func numberPositions(pods []*pod, numbers map[string]Numbers) {
	wishes := map[*node]uint8{}
	for _, p := range pods {
		for _, n := range p.edges {
			if own := numbers[n.name]; own.Pod != p.number || own.Position == 0 {
				wishes[n], numbers[n.name] = cmp.Or(own.Position, n.place().Position), Numbers{Root: own.Root}
			}
		}
	}
	for _, p := range pods {
		if p.number == 0 || !slices.ContainsFunc(p.edges, func(n *node) bool { return wishes[n] != 0 }) {
			continue
		}
		var positions pool
		for _, own := range numbers {
			if own.Pod == p.number {
				positions.held[own.Position]++
			}
		}
		for _, n := range p.edges {
			positions.shown[wishes[n]]++
		}
		for _, n := range p.edges {
			if wishes[n] == 0 {
				continue
			}
			if position := positions.take(wishes[n], math.MaxUint8); position != 0 {
				numbers[n.name] = Numbers{Root: numbers[n.name].Root, Pod: p.number, Position: position}
			}
		}
	}
}

// takeCommonest returns the number that most edges have had, of those that nobody holds; 0 if there is none.
func (p *pool) takeCommonest(edges []*node, had func(*node) uint8) (best uint8) {
	votes := map[uint8]int{}
	for _, n := range edges {
		if number := had(n); number != 0 && p.held[number] == 0 {
			if votes[number]++; votes[number] > votes[best] {
				best = number
			}
		}
	}
	p.held[best]++
	return best
}
