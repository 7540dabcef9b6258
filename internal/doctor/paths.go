package doctor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"weft/fabric"
)

// A loss is the paths that fail in one way, to peers that do answer.
type loss struct {
	hosts      []string
	failed, of int
	vlans      map[uint16]bool
	// crossed counts the failed paths on each link, and cleared has the links that other paths have crossed well.
	crossed map[fabric.Link]int
	cleared map[fabric.Link]bool
}

func (s Survey) lossOf(fails func(Peer, Path) bool) loss {
	l := loss{vlans: map[uint16]bool{}, crossed: map[fabric.Link]int{}, cleared: map[fabric.Link]bool{}}
	for _, p := range s.Peers {
		if p.Silent() {
			continue
		}
		before := l.failed
		for _, path := range p.Paths {
			if fails(p, path) {
				l.failed++
				l.vlans[path.VLAN] = true
			}
			for _, link := range path.Links {
				if link = undirected(link); fails(p, path) {
					l.crossed[link]++
				} else if path.Passed > 0 {
					l.cleared[link] = true
				}
			}
		}
		if l.failed > before {
			l.hosts, l.of = append(l.hosts, string(p.Name)), l.of+len(p.Paths)
		}
	}
	delete(l.vlans, 0)
	return l
}

func undirected(l fabric.Link) fabric.Link {
	if l.B.String() < l.A.String() {
		l.A, l.B = l.B, l.A
	}
	return l
}

// suspects returns the links that only failed paths cross, and of those, the ones that the most do.
func (l loss) suspects() (names []string) {
	most := 0
	for link, n := range l.crossed {
		if l.cleared[link] || n < most {
			continue
		}
		if n > most {
			most, names = n, nil
		}
		names = append(names, link.A.String()+" - "+link.B.String())
	}
	slices.Sort(names)
	return names
}

func (l loss) String() string {
	return fmt.Sprintf("%d of %d paths to %s", l.failed, l.of, few(l.hosts))
}

func (l loss) where() string {
	if names := l.suspects(); names != nil {
		return "; suspect " + few(names)
	}
	return ""
}

func (l loss) vlanList() string {
	var ids []string
	for _, id := range slices.Sorted(maps.Keys(l.vlans)) {
		ids = append(ids, fmt.Sprint("VLAN ", id))
	}
	return few(ids)
}

// lossyPaths finds the paths that lose everything or only large packets, while others to the same peer work.
func (s Survey) lossyPaths() (all []Finding) {
	if l := s.lossOf(func(p Peer, path Path) bool { return path.Passed > 0 && path.Passed < p.Size }); l.failed > 0 {
		all = append(all, s.blackHole(l))
	}
	l := s.lossOf(func(_ Peer, path Path) bool { return path.Passed == 0 })
	f := Finding{
		Code: deadPath, Hosts: l.hosts, Message: fmt.Sprintf("nothing arrives on %s%s", l, l.where()),
		Remedy: "look for a link or a switch that drops frames, perhaps with its carrier up; 'weft paths HOST' lists the paths",
	}
	switch {
	case l.failed == 0:
		return all
	case len(l.vlans) > 0 && len(l.crossed) > 0 && l.suspects() == nil:
		f.Code, f.Message = wrongVLAN, fmt.Sprintf("nothing arrives on %s, in %s, although their links carry other VLANs", l, l.vlanList())
		f.Remedy = "have each switch carry the VLANs that 'weft fabric config SWITCH' names"
	case len(l.vlans) > 0:
		f.Message = fmt.Sprintf("nothing arrives on %s, in %s%s", l, l.vlanList(), l.where())
		f.Remedy = "a link is dead, or a switch lacks that VLAN: compare the switches with 'weft fabric config SWITCH'"
	}
	return append(all, f)
}

func (s Survey) blackHole(l loss) Finding {
	var passes, bound, needed int
	for _, p := range s.Peers {
		for _, path := range p.Paths {
			if path.Passed == 0 || path.Passed >= p.Size {
				continue
			}
			if needed, bound = max(needed, p.Size), min(cmp.Or(bound, path.Passed), path.Passed); p.Exact {
				passes = min(cmp.Or(passes, path.Passed), path.Passed)
			}
		}
	}
	passes = cmp.Or(passes, bound)
	return Finding{
		Code: mtuBlackHole, Hosts: l.hosts,
		Message: fmt.Sprintf("full-size packets are lost on %s: guests may send %d bytes, and only %d pass, which is %d with the fabric's headers%s",
			l, needed, passes, passes+s.Overhead, l.where()),
		Remedy: fmt.Sprintf("raise the MTU of every link on the way to %d, or use networks with an MTU of %d", needed+s.Overhead, passes),
	}
}
