package plan

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
)

func (p *planner) readRouters(messages []*rpc.Router) {
	for _, m := range messages {
		if r, faults := m.Model(); admit(p, p.routers, model.KindRouter, r.Name, m.GetName(), append(faults, r.Check()...)) {
			p.wantRouters = append(p.wantRouters, r)
			p.fault(model.KindRouter, string(r.Name), "", p.checkTenant(r.Name.Tenant()))
		}
	}
}

// A conflict is a fault in a field of a router, and the networks that have a part in it.
type conflict struct {
	field    string
	err      error
	networks []model.NetworkName
}

// checkRouters checks the request's routers, and those whose subnets it changes.
func (p *planner) checkRouters() {
	taken := map[model.NetworkName]model.RouterName{}
	for _, r := range p.wantRouters {
		if len(r.Networks) > model.MaxRouterNetworks || len(r.Routes) > model.MaxRoutes {
			continue
		}
		for i, name := range r.Networks {
			p.fault(model.KindRouter, string(r.Name), model.Item("networks", i), p.connect(r.Name, name, taken))
		}
		for _, c := range p.conflicts(r) {
			p.fault(model.KindRouter, string(r.Name), c.field, c.err)
		}
	}
	checked := map[model.RouterName]bool{}
	for _, n := range p.wantNetworks {
		r, stays := p.keptRouter(n.Name)
		if !stays || checked[r.Name] || !p.renumbers(n.Name) {
			continue
		}
		checked[r.Name] = true
		for _, c := range p.conflicts(r) {
			culprit := n.Name
			if i := slices.IndexFunc(c.networks, p.renumbers); i >= 0 {
				culprit = c.networks[i]
			}
			p.faults.Add(string(culprit), "subnets", fmt.Errorf("on router %s, %w", r.Name, c.err))
		}
	}
}

// keptRouter returns a network's router, if the request leaves that as it is.
func (p *planner) keptRouter(n model.NetworkName) (model.Router, bool) {
	r, ok := p.old.RouterOf(n)
	return r, ok && !p.routers[r.Name] && !p.prunes(n.Tenant())
}

// renumbers reports whether the request changes a network's subnets.
func (p *planner) renumbers(name model.NetworkName) bool {
	old, _ := p.old.Network(name)
	n, _ := p.network(name)
	return !slices.EqualFunc(old.Subnets, n.Subnets, model.Subnet.Equal)
}

// connect gives a network to a router.
func (p *planner) connect(router model.RouterName, name model.NetworkName, taken map[model.NetworkName]model.RouterName) error {
	_, named := p.networks[name]
	_, exists := p.network(name)
	if r, stays := p.keptRouter(name); stays {
		taken[name] = r.Name
	}
	switch taken[name] = cmp.Or(taken[name], router); {
	case name == "":
	case !exists:
		return fmt.Errorf("network %q does not exist: create that first", name)
	case !named && p.prunes(name.Tenant()):
		return fmt.Errorf("network %q would be pruned: name that too, or leave it out here", name)
	case taken[name] != router:
		return fmt.Errorf("network %s is on router %s, and can have only one: take it off that", name, taken[name])
	}
	return nil
}

// A connected subnet is one of a router's own.
type connected struct {
	model.Subnet
	network model.Network
	index   int // in the router's networks
}

// conflicts compares a router's subnets with each other, and with its routes.
func (p *planner) conflicts(r model.Router) (found []conflict) {
	var subnets []connected
	complete := true // or a route's next hop may be in what is missing
	for i, name := range r.Networks {
		n, exists := p.network(name)
		switch {
		case !exists || p.unsound[string(name)]:
			complete = false
		case slices.Contains(r.Networks[:i], name):
		case !n.Managed():
			err := fmt.Errorf("network %s has no subnets to route between: give it one, or take it off the router", name)
			found = append(found, conflict{model.Item("networks", i), err, []model.NetworkName{name}})
		default:
			for _, s := range n.Subnets {
				subnets = append(subnets, connected{s, n, i})
			}
		}
	}
	for a, b := range overlapping(subnets, func(c connected) netip.Prefix { return c.CIDR }) {
		if a.index < b.index {
			a, b = b, a
		}
		err := fmt.Errorf("%s of network %s overlaps %s of network %s: change one, or give them a router each", a.CIDR, a.network.Name, b.CIDR, b.network.Name)
		found = append(found, conflict{model.Item("networks", a.index), err, []model.NetworkName{a.network.Name, b.network.Name}})
	}
	for i, route := range r.Routes {
		at := model.Item("routes", i)
		if c, ok := holder(subnets, route.To); ok {
			err := fmt.Errorf("the route to %s lies inside %s of network %s, where guests do not use the router: remove it", route.To, c.CIDR, c.network.Name)
			found = append(found, conflict{at + ".to", err, []model.NetworkName{c.network.Name}})
		}
		if !route.Via.IsValid() || !complete || route.To.IsValid() && route.To.Addr().Is4() != route.Via.Is4() {
			continue
		}
		if c, ok := holder(subnets, model.PrefixOf(route.Via)); !ok {
			err := fmt.Errorf("the next hop %s is in none of the router's subnets: change the route, or keep a network that has it", route.Via)
			found = append(found, conflict{at + ".via", err, p.formerHolders(r, route.Via)})
		} else if err := c.network.CheckAddr(route.Via); err != nil {
			found = append(found, conflict{at + ".via", fmt.Errorf("the next hop %w", err), []model.NetworkName{c.network.Name}})
		}
	}
	return found
}

// holder returns the subnet that has all of a prefix.
func holder(subnets []connected, prefix netip.Prefix) (connected, bool) {
	for i := range subnets {
		if cidr := subnets[i].CIDR; cidr.Bits() <= prefix.Bits() && cidr.Contains(prefix.Addr()) {
			return subnets[i], true
		}
	}
	return connected{}, false
}

// formerHolders returns the router's networks in which an address was.
func (p *planner) formerHolders(r model.Router, a netip.Addr) []model.NetworkName {
	return slices.DeleteFunc(slices.Clone(r.Networks), func(name model.NetworkName) bool {
		old, _ := p.old.Network(name)
		return !slices.ContainsFunc(old.Subnets, func(s model.Subnet) bool { return s.CIDR.Contains(a) })
	})
}

// overlapping sorts the items, and yields each whose prefix lies in an earlier one's, with that one.
func overlapping[T any](items []T, prefix func(T) netip.Prefix) iter.Seq2[T, T] {
	slices.SortStableFunc(items, func(a, b T) int {
		return cmp.Or(prefix(a).Addr().Compare(prefix(b).Addr()), prefix(a).Bits()-prefix(b).Bits())
	})
	return func(yield func(T, T) bool) {
		for outer, i := 0, 1; i < len(items); i++ {
			if !prefix(items[outer]).Overlaps(prefix(items[i])) {
				outer = i
			} else if !yield(items[i], items[outer]) {
				return
			}
		}
	}
}
