package rules

import (
	"cmp"
	"slices"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/lmac"
)

// detourVLAN marks a frame that has been turned aside once, and may not be again.
const detourVLAN = 2

// anyHop is the next hop where none is known. Hosts take any MAC, and so do the scripts' switches.
var anyHop = encap.MAC{0x02, 'w', 'e', 'f', 't', 0x02}

// Popping is for a switch that takes a label off each frame, and sends it where that says.
type Popping struct {
	Labels model.Labels `json:"labels"`
	// Depth is the most hops that a route has.
	Depth int   `json:"depth"`
	Pops  []Pop `json:"pops"`
}

// A Pop is the rule for one port.
type Pop struct {
	Label uint16 `json:"label"`
	Port  string `json:"port"`
	// MAC is the next hop, for a switch that must put one in.
	MAC encap.MAC `json:"mac"`
}

// Matching is for a switch that forwards by parts of the destination MAC.
type Matching struct {
	// Addresses has both MACs of each frame that the rules are for.
	Addresses Match `json:"addresses"`
	// Down is for all those frames, and Up for the rest unless they came from above.
	Down []Forward `json:"down"`
	Up   []Forward `json:"up"`
	// HashSeed differs between switches, as in [Routing].
	HashSeed uint32 `json:"hash_seed"`
	// DetourVLAN tags a frame from its detour to its host's port; 0 if there are no detours.
	DetourVLAN uint16 `json:"detour_vlan"`
	// Returns are for tagged frames from above that Down has no rule for.
	Returns []Return `json:"returns"`
}

// A Match holds the MACs that equal one in the bits of a mask.
type Match struct {
	MAC  encap.MAC `json:"mac"`
	Mask encap.MAC `json:"mask"`
}

func (m Match) String() string { return lmac.Range(m).String() }

// A Forward sends each flow out of one of those ports that have a carrier.
type Forward struct {
	Match
	Ports []string `json:"ports"`
	// Host says that the port is a host's, whose frames must have their source in the same match.
	Host bool `json:"host"`
	// Detours are tried in turn if no port has a carrier, and the frame no tag.
	Detours []string `json:"detours"`
}

// A Return sends what comes from one switch above to another.
type Return struct {
	From  string   `json:"from"`
	Ports []string `json:"ports"`
}

// Located returns the rules of a switch in a mode with location addresses. The
// fabric may have more ports for hosts than the tree; those that it can't number get no rule.
func Located(f model.Fabric, tree *lmac.Tree, mode lmac.Fabric, name string) (Switch, error) {
	s, err := begin(f.Topology, f.Mode, name)
	if err != nil {
		return Switch{}, err
	}
	own := tree.Switch(name)
	for _, p := range own.Ports {
		if p.Far != nil {
			s.port(p.Name).Up, s.port(p.Name).Learning = p.Upward(), p.Spanning
		}
	}
	places := map[string]lmac.Place{}
	for i, p := range s.Ports {
		if !p.Host {
			continue
		}
		s.Ports[i].Learning = true
		if at, ok := tree.Locate(fabric.End{Node: name, Port: p.Name}); ok {
			places[p.Name] = at
		}
	}
	if tabled, ok := mode.(lmac.Tabled); ok {
		s.Matching = matching(s, tabled, own, places)
		s.Matching.HashSeed = identify(f.Topology, name)
	} else {
		s.Popping = popping(f.LabelsInUse(), own, places)
		s.Popping.Depth = lmac.LongestRoute(tree.Levels())
	}
	return s, nil
}

func popping(labels model.Labels, own *lmac.Switch, places map[string]lmac.Place) *Popping {
	pops := []Pop{}
	for _, p := range own.Ports {
		if p.Far != nil {
			pops = append(pops, Pop{lmac.Label(labels.Format(), p.Number), p.Name, cmp.Or(p.Far.Switch.MAC, anyHop)})
		}
	}
	for port, at := range places {
		pops = append(pops, Pop{lmac.Label(labels.Format(), at.Port), port, anyHop})
	}
	slices.SortFunc(pops, func(a, b Pop) int { return cmp.Or(cmp.Compare(a.Label, b.Label), cmp.Compare(a.Port, b.Port)) })
	return &Popping{Labels: labels, Pops: pops}
}

func matching(s Switch, mode lmac.Tabled, own *lmac.Switch, places map[string]lmac.Place) *Matching {
	table := mode.Table(own)
	m := &Matching{Addresses: Match(mode.Addresses()), Down: forwards(table.Down), Up: forwards(table.Up), Returns: []Return{}}
	for _, p := range s.Ports {
		if at, ok := places[p.Name]; ok {
			m.Down = append(m.Down, Forward{Match(mode.Addresses().At(at)), []string{p.Name}, true, []string{}})
		}
	}
	if s.Mode != model.ModePortLand {
		return m
	}
	m.DetourVLAN = detourVLAN
	for _, from := range own.Ports {
		others := slices.DeleteFunc(slices.Clone(own.Ports), func(p *lmac.Port) bool {
			return !from.Upward() || !p.Upward() || p.Far.Switch == from.Far.Switch
		})
		if len(others) > 0 {
			m.Returns = append(m.Returns, Return{from.Name, names(others)})
		}
	}
	return m
}

func forwards(rules []lmac.Rule) []Forward {
	all := []Forward{}
	for _, r := range rules {
		all = append(all, Forward{Match: Match(r.Dst), Ports: names(r.Ports), Detours: names(r.Detours)})
	}
	return all
}

func names(ports []*lmac.Port) []string {
	all := []string{}
	for _, p := range ports {
		all = append(all, p.Name)
	}
	return all
}
