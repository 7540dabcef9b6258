package lmac

import "weft/fabric"

// Numbers are those that a switch has found for itself.
type Numbers struct {
	Level               int
	Root, Pod, Position uint8
	Ports               map[string]uint8
}

// Adopt is [New] for switches that have their numbers already, by their names.
// Those that a switch has no use for at its level are left out. Of the previous
// tree, only the spanning links are kept.
func Adopt(topology fabric.Topology, numbers map[string]Numbers, previous *Tree) (*Tree, error) {
	t, err := arrange(topology)
	if err != nil {
		return nil, err
	}
	roots, edges := map[int]*Switch{}, map[PMAC]*Switch{}
	for _, s := range t.Switches {
		if err := s.adopt(numbers[s.Name]); err != nil {
			return nil, err
		}
		own := Place{Edge: s}.PMAC()
		if other := roots[s.Root]; other != nil && s.Root != 0 {
			return nil, s.faultf("switches %.80q and %.80q are both root %d", other.Name, s.Name, s.Root)
		}
		if other := edges[own]; other != nil && s.Level == 0 {
			return nil, s.faultf("switches %.80q and %.80q both have position %d in pod %d", other.Name, s.Name, s.Position, s.Pod)
		}
		roots[s.Root], edges[own] = s, s
	}
	t.span(previous)
	return t, nil
}

func (s *Switch) adopt(n Numbers) error {
	if n.Level != s.Level {
		return s.faultf("switch %.80q has level %d, but its links give it level %d", s.Name, n.Level, s.Level)
	}
	if len(s.up) == 0 {
		if s.Root = int(n.Root); s.Root == 0 {
			return s.faultf("switch %.80q has no link up, and no root's number", s.Name)
		}
	}
	if s.Level == 0 {
		if s.Pod, s.Position = n.Pod, n.Position; s.Pod == 0 || s.Position == 0 {
			return s.faultf("edge switch %.80q lacks its pod or its position", s.Name)
		}
	}
	for _, p := range s.Ports {
		if p.Number = n.Ports[p.Name]; p.Number == 0 || s.numbered[p.Number] != nil {
			return s.faultf("port %.80q of switch %.80q has no number of its own", p.Name, s.Name)
		}
		s.numbered[p.Number] = p
	}
	return nil
}
