package less

import (
	"cmp"
	"slices"
	"time"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// Unanswered requests, and the refreshes after a change, come ever more slowly, down to this.
const longestPause = 16 * protocol.Keepalive

// An assigner runs the assignment protocol of section III-D.
//
// A switch tells all its neighbours the same addresses. Its children select their
// own from them, and its parents keep them as deflected ones. Messages have no
// numbers: whatever is lost or overtaken, the next digest shows, and a reply mends.
// Nothing expires, since only discovery can tell a dead link from a silent daemon.
type assigner struct {
	view       protocol.View
	neighbours map[uint8]*neighbour // by port

	local   []lmac.Held
	told    stems
	digest  uint32
	refresh protocol.Backoff
}

// A neighbour is what the switch behind a port has said. That outlasts a failure of the link.
type neighbour struct {
	name   string
	port   uint8 // its own
	stems  stems
	digest uint32
	// sure says that the last digest that it sent was that of the stems.
	sure bool
	ask  protocol.Backoff
}

// resume takes the addresses that a switch had for what its neighbours have said.
func (a *assigner) resume(last []lmac.Held) {
	for _, h := range last {
		if h.Port == 0 {
			continue
		}
		if a.neighbours[h.Port] == nil {
			a.neighbours[h.Port] = &neighbour{port: h.Address[len(h.Address)-1]}
		}
		n := a.neighbours[h.Port]
		n.stems = append(n.stems, stemOf(h.Address))
	}
	for _, n := range a.neighbours {
		slices.SortFunc(n.stems, stem.compare)
		n.digest = n.stems.digest()
	}
}

// port returns the zero port if there is none with the number.
func (a *assigner) port(number uint8) protocol.Port {
	i, found := slices.BinarySearchFunc(a.view.Ports, number, func(p protocol.Port, n uint8) int { return cmp.Compare(p.Number, n) })
	if !found {
		return protocol.Port{}
	}
	return a.view.Ports[i]
}

func leadsToSwitch(p protocol.Port) bool {
	return p.Alive && (p.Side == protocol.Up || p.Side == protocol.Down)
}

// step is that of a [protocol.Machine]. It also reports whether [assigner.held] may have changed.
func (a *assigner) step(now time.Duration, in protocol.Input) (out []protocol.Message, changed bool) {
	reselect := in.Changed || a.view.Ports == nil
	if reselect {
		a.see(in.View)
	}
	var asked [256]bool
	for _, heard := range in.Heard {
		n := a.neighbours[heard.Port]
		if heard.Kind != protocol.KindLESS || n == nil {
			continue
		}
		switch m, err := parse(heard.Body); {
		case err != nil:
		case m.op == request:
			asked[heard.Port], n.ask = true, protocol.Backoff{} // it may have been deaf until now
		case n.hear(m):
			changed = true
			reselect = reselect || a.port(heard.Port).Side == protocol.Up
		}
	}

	var news []byte
	if reselect {
		news = a.reselect()
	}
	if a.refresh.Due(now, longestPause) && news == nil {
		news = message{op: refresh, digest: a.digest}.encode()
	}
	for _, p := range a.view.Ports {
		if !leadsToSwitch(p) {
			continue
		}
		send := func(body []byte) {
			out = append(out, protocol.Message{Port: p.Number, Kind: protocol.KindLESS, Body: body})
		}
		if asked[p.Number] {
			send(message{reply, a.digest, a.told}.encode())
		} else if news != nil {
			send(news)
		}
		if n := a.neighbours[p.Number]; !n.sure && n.ask.Due(now, longestPause) {
			send(message{op: request}.encode())
		}
	}
	return out, changed || reselect
}

// see takes in a new view.
func (a *assigner) see(view protocol.View) {
	known := a.neighbours
	a.view, a.neighbours = view, make(map[uint8]*neighbour, len(known))
	for _, p := range view.Ports {
		if p.Side != protocol.Up && p.Side != protocol.Down {
			continue
		}
		n := known[p.Number]
		if n == nil || n.port != p.Far.Number || n.name != "" && n.name != p.Far.Switch {
			n = &neighbour{port: p.Far.Number}
		}
		if n.name = p.Far.Switch; !p.Alive {
			n.sure, n.ask = false, protocol.Backoff{}
		}
		a.neighbours[p.Number] = n
	}
}

// hear reports whether a message changes the neighbour's stems.
func (n *neighbour) hear(m message) bool {
	before := n.digest
	switch m.op {
	case reply:
		n.stems, n.digest = m.stems, m.digest
	case withdrawal:
		n.stems = n.stems.without(m.stems)
		n.digest = n.stems.digest()
	}
	n.sure, n.ask = n.digest == m.digest, protocol.Backoff{}
	return n.digest != before
}

// reselect chooses the switch's own addresses, and returns the message that tells of any change.
func (a *assigner) reselect() []byte {
	if root := a.view.Root; root >= 1 && root <= protocol.MaxRoots {
		a.local = []lmac.Held{{Address: lmac.LMAC{root}}}
	} else {
		// While levels move, two switches may each take the other for its parent.
		longest := 2 * int(protocol.Core-max(a.view.Level, protocol.Edge))
		a.local = lmac.Keep(a.offers(protocol.Up, func(offer lmac.LMAC) bool { return len(offer) <= longest }))
	}
	var own stems
	for _, h := range a.local {
		own = append(own, stemOf(h.Offer(0)))
	}
	slices.SortFunc(own, stem.compare)
	if slices.Equal(own, a.told) {
		return nil
	}
	lost, gained := a.told.without(own), own.without(a.told)
	a.told, a.digest, a.refresh = own, own.digest(), protocol.Backoff{}
	if len(gained) == 0 {
		return message{withdrawal, a.digest, lost}.encode()
	}
	return message{reply, a.digest, own}.encode()
}

// offers returns the acceptable addresses that have come over the live links of one side.
func (a *assigner) offers(side protocol.Side, accept func(lmac.LMAC) bool) (offers []lmac.Held) {
	for _, p := range a.view.Ports {
		if p.Side != side || !p.Alive {
			continue
		}
		n := a.neighbours[p.Number]
		for _, s := range n.stems {
			if offer := s.offer(n.port); accept(offer) {
				offers = append(offers, lmac.Held{Address: offer, Port: p.Number})
			}
		}
	}
	return offers
}

// held returns the switch's own addresses, and then the deflected ones (section V-B).
func (a *assigner) held() []lmac.Held {
	return slices.Concat(a.local, a.offers(protocol.Down, func(offer lmac.LMAC) bool { return !lmac.Loops(a.local, offer) }))
}
