package sim

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"weft/internal/switchd/protocol"
)

// rank gives each switch its distance from the hosts. The checks go by that and by
// the wires, never by what a switch believes.
func (n *Network) rank() {
	for _, s := range n.named {
		s.rank = protocol.Unplaced
	}
	for queue := slices.Clone(n.hosts); len(queue) > 0; queue = queue[1:] {
		for _, p := range queue[0].ports {
			if p.far != nil && !p.far.node.host && p.far.node.rank == protocol.Unplaced {
				p.far.node.rank, queue = queue[0].rank+1, append(queue, p.far.node)
			}
		}
	}
}

// above returns the switches to which working links lead up from a host.
func (n *Network) above(host string) []*node {
	found := []*node{n.node(host)}
	for i := 0; i < len(found); i++ {
		for _, p := range found[i].ports {
			if !p.works() || p.far.node.kernel == nil || slices.Contains(found, p.far.node) {
				continue
			}
			if i == 0 || p.far.node.rank == found[i].rank+1 {
				found = append(found, p.far.node)
			}
		}
	}
	return found[1:]
}

// Joined reports whether a path that goes up and then down still joins two hosts.
func (n *Network) Joined(a, b string) bool { return meet(n.above(a), n.above(b)) }

func meet(a, b []*node) bool {
	return slices.ContainsFunc(a, func(s *node) bool { return slices.Contains(b, s) })
}

// pairs yields all pairs of hosts, or so many random ones if there are more.
func (n *Network) pairs(most int) iter.Seq2[string, string] {
	return func(yield func(from, to string) bool) {
		hosts := len(n.hosts)
		all := hosts * (hosts - 1)
		for i := range min(all, most) {
			if all > most {
				i = n.random.IntN(all)
			}
			from := i % hosts
			if !yield(n.hosts[from].name, n.hosts[(from+1+i/hosts)%hosts].name) {
				return
			}
		}
	}
}

// Check runs all the checks, on up to so many pairs of hosts. The fabric must have settled.
func (n *Network) Check(pairs int) error {
	return cmp.Or(n.CheckAddresses(), n.CheckReach(pairs), n.CheckBroadcasts(1+pairs/16))
}

// CheckAddresses fails if two switches have one root number, or one position in one pod.
func (n *Network) CheckAddresses() error {
	holders := map[protocol.Place]string{}
	for _, s := range n.nodes {
		v := n.View(s.name)
		for _, address := range []protocol.Place{{Root: v.Root}, {Pod: v.Pod, Position: v.Position}} {
			if address.Root == 0 && (address.Pod == 0 || address.Position == 0) {
				continue
			}
			if other, taken := holders[address]; taken {
				return fmt.Errorf("%s and %s both have %+v", other, s.name, address)
			}
			holders[address] = s.name
		}
	}
	return nil
}

// CheckLoops fails if a frame between some pairs of hosts, or a broadcast, loops. It must hold at any moment.
func (n *Network) CheckLoops(pairs int) error {
	for from, to := range n.pairs(pairs) {
		frames := n.Frames(from, to)
		n.random.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
		for _, frame := range append(frames[:min(len(frames), 4)], n.OwnFrame(from, to), n.Broadcast(from)) {
			if trip := n.Walk(from, frame, n.random.Uint32()); trip.Loop != nil {
				return fmt.Errorf("frame %x from %s loops: %v", frame[:14], from, trip.Loop)
			}
		}
	}
	return nil
}

// flows is how many hashes stand for all.
const flows = 4

// CheckReach fails unless hosts that are joined reach each other: by their own
// frames, and by some of their agents' paths, among which the agents choose.
func (n *Network) CheckReach(pairs int) error {
	for from, to := range n.pairs(pairs) {
		joined, frames := n.Joined(from, to), n.Frames(from, to)
		for range flows {
			hash := n.random.Uint32()
			own, err := n.reaches(from, to, [][]byte{n.OwnFrame(from, to)}, hash)
			guests, guestErr := n.reaches(from, to, frames, hash)
			switch err = errors.Join(err, guestErr); {
			case err != nil:
				return err
			case joined && !own:
				return fmt.Errorf("%s does not reach %s by its own frames, with hash %#x", from, to, hash)
			case joined && !guests:
				return fmt.Errorf("%s does not reach %s by any of %d paths, with hash %#x", from, to, len(frames), hash)
			}
		}
	}
	return nil
}

func (n *Network) reaches(from, to string, frames [][]byte, hash uint32) (reached bool, _ error) {
	for _, frame := range frames {
		switch trip := n.Walk(from, frame, hash); {
		case trip.Loop != nil:
			return false, fmt.Errorf("frame %x from %s to %s loops: %v", frame[:14], from, to, trip.Loop)
		case len(trip.Arrivals) > 1, len(trip.Arrivals) == 1 && trip.Arrivals[0].Host != to:
			last := trip.Arrivals[len(trip.Arrivals)-1]
			return false, fmt.Errorf("frame %x from %s to %s arrives %d times, last at %s by %v", frame[:14], from, to, len(trip.Arrivals), last.Host, last.Way)
		case len(trip.Arrivals) == 1:
			reached = true
		}
	}
	return reached, nil
}

// CheckBroadcasts fails unless those of some hosts reach each host that is joined
// to the sender once, no other twice, and the sender never.
func (n *Network) CheckBroadcasts(senders int) error {
	above := map[string][]*node{}
	for _, h := range n.hosts {
		above[h.name] = n.above(h.name)
	}
	for _, i := range n.random.Perm(len(n.hosts))[:min(senders, len(n.hosts))] {
		from := n.hosts[i].name
		trip, copies := n.Walk(from, n.Broadcast(from), n.random.Uint32()), map[string]int{from: 1}
		if trip.Loop != nil {
			return fmt.Errorf("a broadcast of %s loops: %v", from, trip.Loop)
		}
		for _, a := range trip.Arrivals {
			if copies[a.Host]++; copies[a.Host] > 1 {
				return fmt.Errorf("a broadcast of %s reaches %s again, by %v", from, a.Host, a.Way)
			}
		}
		for _, h := range n.hosts {
			if copies[h.name] == 0 && meet(above[from], above[h.name]) {
				return fmt.Errorf("a broadcast of %s does not reach %s", from, h.name)
			}
		}
	}
	return nil
}
