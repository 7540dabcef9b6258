package lmac

import (
	"slices"
	"strconv"
	"strings"
)

// maxNumber is the highest number of a port, a pod or a position: each has a byte, and none is 0.
const maxNumber = 255

// numberPorts lets ports keep their numbers. New ones get the last number in their
// names, those of hosts first. The rest count down from the top, out of the way
// of ports that the topology has yet to list.
func (s *Switch) numberPorts(previous *Switch) error {
	if len(s.Ports) > maxNumber {
		return s.faultf("switch %.80q has %d ports, and an address has room for %d: remove some links or host-ports", s.Name, len(s.Ports), maxNumber)
	}
	offer := func(choose func(*Port) uint8) {
		for _, p := range s.Ports {
			if p.Number != 0 {
				continue
			}
			if n := choose(p); n != 0 && s.numbered[n] == nil {
				p.Number, s.numbered[n] = n, p
			}
		}
	}
	offer(func(p *Port) uint8 {
		if old := previous.counterpart(p); old != nil {
			return old.Number
		}
		return 0
	})
	offer(func(p *Port) uint8 {
		if p.Far != nil {
			return 0
		}
		return lastNumber(p.Name)
	})
	offer(func(p *Port) uint8 { return lastNumber(p.Name) })
	free := uint8(maxNumber)
	offer(func(*Port) uint8 {
		for s.numbered[free] != nil {
			free--
		}
		return free
	})
	return nil
}

// counterpart returns the port that stands for one of another tree; nil if there is none, or no switch.
func (s *Switch) counterpart(p *Port) *Port {
	if s == nil {
		return nil
	}
	if i := slices.IndexFunc(s.Ports, func(own *Port) bool { return strings.EqualFold(own.Name, p.Name) }); i >= 0 {
		return s.Ports[i]
	}
	if p.Far == nil {
		return s.hostPort(p.Name)
	}
	return nil
}

// lastNumber returns the number that ends a port's name; 0 if there is none that fits.
func lastNumber(name string) uint8 {
	n, err := strconv.ParseUint(name[len(strings.TrimRight(name, "0123456789")):], 10, 8)
	if err != nil {
		return 0
	}
	return uint8(n)
}

// numberEdges gives each new edge the pod of those that it shares switches with,
// or a new pod if they have none with room.
func (t *Tree) numberEdges(previous *Tree) error {
	var taken [maxNumber + 1][maxNumber + 1]bool // position 0 marks a pod that is in use
	place := func(s *Switch, pod, position uint8) {
		s.Pod, s.Position, taken[pod][0], taken[pod][position] = pod, position, true, true
	}
	for _, s := range t.levels[0] {
		if old := previous.Switch(s.Name); old != nil && old.Level == 0 {
			place(s, old.Pod, old.Position)
		}
	}
	hasRoom := func(s *Switch) bool { return s.Pod != 0 && slices.Contains(taken[s.Pod][1:], false) }
	for _, pod := range t.pods() {
		for _, s := range pod {
			if s.Pod != 0 {
				continue
			}
			number := 1
			if i := slices.IndexFunc(pod, hasRoom); i >= 0 {
				number = int(pod[i].Pod)
			} else {
				for number <= maxNumber && taken[number][0] {
					number++
				}
			}
			if number > maxNumber {
				return s.faultf("switch %.80q needs a further pod, and an address has room for %d: link it to the switches above another edge", s.Name, maxNumber)
			}
			place(s, uint8(number), uint8(1+slices.Index(taken[number][1:], false)))
		}
	}
	return nil
}

// pods groups the edges that the level above them joins.
func (t *Tree) pods() (pods [][]*Switch) {
	groups := newPartition(len(t.Switches))
	for _, edge := range t.levels[0] {
		for _, p := range edge.up {
			groups.join(edge, p.Far.Switch)
		}
	}
	index := map[int]int{}
	for _, edge := range t.levels[0] {
		group := groups.find(edge.index)
		if _, seen := index[group]; !seen {
			index[group], pods = len(pods), append(pods, nil)
		}
		pods[index[group]] = append(pods[index[group]], edge)
	}
	return pods
}

func (t *Tree) numberRoots(previous *Tree) {
	roots, taken := t.roots(), map[int]bool{0: true}
	for _, s := range roots {
		if old := previous.Switch(s.Name); old != nil {
			s.Root, taken[old.Root] = old.Root, true
		}
	}
	free := 0
	for _, s := range roots {
		if s.Root == 0 {
			for taken[free] {
				free++
			}
			s.Root, taken[free] = free, true
		}
	}
}

// checkRoots refuses a root whose number is too high for a field.
func (t *Tree) checkRoots(most int, remedy string) error {
	roots := t.roots()
	for _, s := range roots {
		if s.Root > most {
			return s.faultf("switch %.80q is root %d, of %d switches that have none above them, and an address has room for %d: %s", s.Name, s.Root, len(roots), most, remedy)
		}
	}
	return nil
}

// span keeps what is left of the previous spanning tree, so that a new link or
// switch never moves it, and completes it outward from a root.
func (t *Tree) span(previous *Tree) {
	parts := newPartition(len(t.Switches))
	add := func(p *Port) {
		if parts.join(p.Switch, p.Far.Switch) {
			p.Spanning, p.Far.Spanning = true, true
		}
	}
	for _, s := range t.Switches {
		for _, p := range s.Ports {
			if old := previous.Switch(s.Name).counterpart(p); old != nil && old.Spanning && p.Far != nil && old.Far.Switch.Name == p.Far.Switch.Name {
				add(p)
			}
		}
	}
	seen := map[*Switch]bool{t.anchor: true}
	for queue := []*Switch{t.anchor}; len(queue) > 0; queue = queue[1:] {
		for _, p := range queue[0].Ports {
			if p.Far != nil && !seen[p.Far.Switch] {
				seen[p.Far.Switch], queue = true, append(queue, p.Far.Switch)
				add(p)
			}
		}
	}
}

// A partition has, for each switch's index, that of another in its group.
type partition []int

func newPartition(size int) partition {
	p := make(partition, size)
	for i := range p {
		p[i] = i
	}
	return p
}

func (p partition) find(i int) int {
	for p[i] != i {
		p[i] = p[p[i]]
		i = p[i]
	}
	return i
}

// join reports whether the two were apart.
func (p partition) join(a, b *Switch) bool {
	i, j := p.find(a.index), p.find(b.index)
	p[i] = j
	return i != j
}
