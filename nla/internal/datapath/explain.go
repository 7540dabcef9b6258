package datapath

import (
	"net/netip"
	"slices"

	"weft/internal/model"
)

// RuleFor returns the first of a port's rules that allows a connection, by its
// group and its index there. The tables can't say, since they merge the rules.
func (s State) RuleFor(port model.Port, q Question) (model.GroupName, int, bool) {
	n := survey(s)[port.Name.Network()]
	if n == nil {
		return "", 0, false
	}
	names := port.GroupsIn(n.Network)
	p := newPolicy(s.View, n, names)
	for i, g := range p.groups {
		if rule := slices.IndexFunc(g.Rules(q.Direction), func(r model.Rule) bool { return p.allows(r, q) }); rule >= 0 {
			return names[i], rule, true
		}
	}
	return "", 0, false
}

func (p *policy) allows(r model.Rule, q Question) bool {
	return (r.Protocol == model.ProtocolAny || r.Protocol == q.Protocol) &&
		(len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, func(ports model.PortRange) bool { return ports.First <= q.Port && q.Port <= ports.Last })) &&
		slices.ContainsFunc(p.prefixesOf(r), func(prefix netip.Prefix) bool { return prefix.Contains(q.Remote) })
}
