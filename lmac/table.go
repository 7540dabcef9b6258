package lmac

import "slices"

// A Table is how a switch forwards by destination, in [Torii] and [PortLand].
// In each list, the first rule that matches counts.
type Table struct {
	// Down is for any frame. An edge has no such rules, but a range for each host.
	Down []Rule
	// Up is for the remaining frames, unless they came from above.
	Up []Rule
}

// A Rule sends frames out of one of its ports.
type Rule struct {
	Dst   Range
	Ports []*Port
	// Detours lead to children that have another way to the destination.
	Detours []*Port
}

// A Tabled fabric is one whose switches forward by destination.
type Tabled interface {
	// Addresses returns the range of all of them.
	Addresses() Range
	Table(*Switch) Table
}

// At narrows the range of a fabric's addresses to those of one place.
func (r Range) At(p Place) Range { return r.narrow(p.PMAC(), wholeAddress) }

// summarize returns rules for the edges that have exits: one for a pod whose edges
// all have the same, or else one for each edge.
func (t *Tree) summarize(within Range, exits func(edge *Switch) []*Port) (rules []Rule) {
	var pods [maxNumber + 1][]Rule
	for _, edge := range t.levels[0] {
		pods[edge.Pod] = append(pods[edge.Pod], Rule{Dst: within.narrow(Place{Edge: edge}.PMAC(), wholeEdge), Ports: exits(edge)})
	}
	for number, pod := range pods {
		if len(pod) > 0 && !slices.ContainsFunc(pod, func(r Rule) bool { return !slices.Equal(r.Ports, pod[0].Ports) }) {
			pod = []Rule{{Dst: within.narrow(PMAC{Pod: uint8(number)}, wholePod), Ports: pod[0].Ports}}
		}
		rules = append(rules, slices.DeleteFunc(pod, func(r Rule) bool { return len(r.Ports) == 0 })...)
	}
	return rules
}
