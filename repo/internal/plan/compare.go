package plan

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/repo/internal/state"
)

// A comparison says whether a batch that was planned to take the cluster from
// was to will may be written over now instead. Each rule that a planner checks
// across objects has its counterpart here, which asks only whether the other
// objects are still as the planner saw them. Addresses and VNIs are left to [Run].
type comparison struct {
	was, now, will *state.State

	// What has been found once, for the whole batch.
	bridges map[model.BridgeName]bool
	users   map[model.TenantName]map[model.GroupName]bool
	pools   *bool
}

func (c *comparison) allows(batch []state.Edit) bool {
	tenants := map[model.TenantName]bool{}
	for _, e := range batch {
		if !c.same(e.Key) || !c.allowsEdit(e) {
			return false
		}
		if tenant, _, owned := strings.Cut(e.Name, "/"); owned {
			tenants[model.TenantName(tenant)] = true
		}
	}
	for name := range tenants {
		if !c.withinQuota(name) {
			return false
		}
	}
	return c.within(model.MaxPorts, (*state.State).PortCount) && c.within(model.MaxTenants, (*state.State).TenantCount)
}

func (c *comparison) allowsEdit(e state.Edit) bool {
	switch e.Kind {
	case state.KindTenant:
		return !e.Delete || c.sameUsage(model.TenantName(e.Name))
	case state.KindNetwork:
		return c.allowsNetwork(model.NetworkName(e.Name))
	case state.KindPort:
		port, stays := c.will.Port(model.PortName(e.Name))
		return !stays || c.sameSubnets(port.Name.Network()) && c.haveGroups(port.SecurityGroups) && (len(port.PublicIPs) == 0 || c.samePools())
	case state.KindRouter:
		r, stays := c.will.Router(model.RouterName(e.Name))
		return !stays || c.hasTenant(r.Name.Tenant()) && c.sameConnected(r)
	case state.KindGroup:
		return c.allowsGroup(model.GroupName(e.Name))
	case state.KindPool:
		return c.samePools() && c.samePublic(model.PoolName(e.Name))
	case state.KindFabric:
		return modes.Overhead(c.will.Fabric) <= modes.Overhead(c.was.Fabric) ||
			sameAll(c, "", (*state.State).Networks, func(a, b model.Network) bool { return a.MTU == b.MTU })
	}
	return true
}

// same reports whether an object's own settings are as they were.
func (c *comparison) same(k state.Key) bool {
	switch k.Kind {
	case state.KindTenant:
		return sameOne(c, model.TenantName(k.Name), (*state.State).Tenant, func(a, b model.Tenant) bool { return a == b })
	case state.KindNetwork:
		return sameOne(c, model.NetworkName(k.Name), (*state.State).Network, sameNetwork)
	case state.KindPort:
		return sameOne(c, model.PortName(k.Name), (*state.State).Port, samePort)
	case state.KindRouter:
		return sameOne(c, model.RouterName(k.Name), (*state.State).Router, model.Router.Equal)
	case state.KindGroup:
		return sameOne(c, model.GroupName(k.Name), (*state.State).Group, model.SecurityGroup.Equal)
	case state.KindPool:
		return sameOne(c, model.PoolName(k.Name), (*state.State).Pool, model.PublicPool.Equal)
	case state.KindFabric:
		return c.was.Fabric.Equal(c.now.Fabric)
	}
	return true
}

func sameOne[Name, Object any](c *comparison, name Name, get func(*state.State, Name) (Object, bool), equal func(a, b Object) bool) bool {
	a, existed := get(c.was, name)
	b, exists := get(c.now, name)
	return existed == exists && (!exists || equal(a, b))
}

func sameAll[Path, Object any](c *comparison, path Path, under func(*state.State, Path) iter.Seq[Object], equal func(a, b Object) bool) bool {
	return slices.EqualFunc(slices.Collect(under(c.was, path)), slices.Collect(under(c.now, path)), equal)
}

// sameNamed looks at the objects that a request names but need not change, so
// that two small applies end as if one had followed the other.
func (c *comparison) sameNamed(p *planner, small int) bool {
	if p == nil || len(p.tenants)+len(p.networks)+len(p.ports)+len(p.routers)+len(p.groups)+len(p.pools) > small {
		return true
	}
	for name := range p.tenants {
		if p.pruning && !c.sameUsage(name) {
			return false
		}
	}
	return sameEach(c, state.KindTenant, p.tenants) && sameEach(c, state.KindNetwork, p.networks) && sameEach(c, state.KindPort, p.ports) &&
		sameEach(c, state.KindRouter, p.routers) && sameEach(c, state.KindGroup, p.groups) && sameEach(c, state.KindPool, p.pools)
}

func sameEach[Name ~string, V any](c *comparison, kind state.Kind, names map[Name]V) bool {
	for name := range names {
		if !c.same(state.Key{Kind: kind, Name: string(name)}) {
			return false
		}
	}
	return true
}

func (c *comparison) hasTenant(name model.TenantName) bool {
	return c.now.HasTenant(name) || !c.was.HasTenant(name)
}

func (c *comparison) sameUsage(name model.TenantName) bool {
	return c.was.Usage(name) == c.now.Usage(name)
}

// within reports whether the batch keeps a count within a limit.
func (c *comparison) within(limit int, count func(*state.State) int) bool {
	was, now, will := count(c.was), count(c.now), count(c.will)
	return now <= was || will <= was || now+will-was <= limit
}

func (c *comparison) withinQuota(name model.TenantName) bool {
	planned, _ := c.was.Tenant(name)
	t, _ := c.now.Tenant(name)
	was, now, will := c.was.Usage(name), c.now.Usage(name), c.will.Usage(name)
	if t.Quota == planned.Quota {
		t, _ = c.will.Tenant(name)
		planned = t
	}
	for r := range model.Resources {
		// Left alone, a plan may pass a limit on its way back under it.
		undisturbed := now[r] <= was[r] && t.Quota[r] == planned.Quota[r]
		if !undisturbed && !t.Quota[r].Allows(now[r], now[r]+will[r]-was[r]) {
			return false
		}
	}
	return c.within(model.MaxTenantGroups, func(s *state.State) int { return s.Usage(name)[model.ResourceGroups] })
}

func (c *comparison) allowsNetwork(name model.NetworkName) bool {
	old, existed := c.was.Network(name)
	n, stays := c.will.Network(name)
	if existed && (!stays || !slices.EqualFunc(old.Subnets, n.Subnets, model.Subnet.Equal)) {
		r, _ := c.was.RouterOf(name)
		if !sameOne(c, name, (*state.State).RouterOf, model.Router.Equal) || !c.sameConnected(r) || !c.samePorts(name) {
			return false
		}
	}
	if !stays {
		return true
	}
	for _, host := range n.Physical.Hosts {
		if !sameAll(c, host, (*state.State).JoinedAt, func(a, b model.Network) bool { return a.Physical.Interface == b.Physical.Interface }) {
			return false
		}
	}
	return c.hasTenant(name.Tenant()) && c.haveGroups(n.SecurityGroups) && (n.Bridge == "" || c.bridgeIsFree(n.Bridge)) &&
		(existed || modes.Overhead(c.now.Fabric) <= modes.Overhead(c.was.Fabric))
}

// samePorts reports whether each port that a network has now is one that the planner saw.
func (c *comparison) samePorts(name model.NetworkName) bool {
	for port := range c.now.Ports(string(name)) {
		if old, existed := c.was.Port(port.Name); !existed || !samePort(old, port) {
			return false
		}
	}
	return true
}

func (c *comparison) sameSubnets(name model.NetworkName) bool {
	return sameOne(c, name, (*state.State).Network, func(a, b model.Network) bool {
		return slices.EqualFunc(a.Subnets, b.Subnets, model.Subnet.Equal)
	})
}

// sameConnected reports whether a router's networks have the same subnets, and have gone to no other router.
func (c *comparison) sameConnected(r model.Router) bool {
	return !slices.ContainsFunc(r.Networks, func(name model.NetworkName) bool {
		return !c.sameSubnets(name) || !sameOne(c, name, (*state.State).RouterOf, func(a, b model.Router) bool { return a.Name == b.Name })
	})
}

// bridgeIsFree reports whether nobody else has taken a bridge, or the room for the batch's.
func (c *comparison) bridgeIsFree(bridge model.BridgeName) bool {
	if c.bridges == nil {
		c.bridges = map[model.BridgeName]bool{}
		for n := range c.now.Bridged("") {
			if old, _ := c.was.Network(n.Name); old.Bridge != n.Bridge {
				c.bridges[n.Bridge] = true
			}
		}
		if !c.within(model.MaxBridges, func(s *state.State) int { return len(slices.Collect(s.Bridged(""))) }) {
			return false
		}
	}
	return !c.bridges[bridge]
}

// haveGroups reports whether nobody has deleted one of the groups.
func (c *comparison) haveGroups(groups []model.GroupName) bool {
	return !slices.ContainsFunc(groups, func(name model.GroupName) bool {
		_, existed := c.was.Group(name)
		_, exists := c.now.Group(name)
		return existed && !exists
	})
}

func (c *comparison) allowsGroup(name model.GroupName) bool {
	if g, stays := c.will.Group(name); stays {
		return c.hasTenant(name.Tenant()) && c.haveGroups(referredTo(g))
	}
	tenant := name.Tenant()
	if c.users[tenant] == nil {
		if c.users == nil {
			c.users = map[model.TenantName]map[model.GroupName]bool{}
		}
		c.users[tenant] = c.newlyUsed(tenant)
	}
	return !c.users[tenant][name]
}

// newlyUsed returns the groups that are named by what others have written in a tenant.
func (c *comparison) newlyUsed(tenant model.TenantName) map[model.GroupName]bool {
	used := map[model.GroupName]bool{}
	note := func(kind state.Kind, user string, groups []model.GroupName) {
		if len(groups) > 0 && !c.same(state.Key{Kind: kind, Name: user}) {
			for _, g := range groups {
				used[g] = true
			}
		}
	}
	for n := range c.now.Networks(string(tenant)) {
		note(state.KindNetwork, string(n.Name), n.SecurityGroups)
	}
	for p := range c.now.Ports(string(tenant)) {
		note(state.KindPort, string(p.Name), p.SecurityGroups)
	}
	for g := range c.now.Groups(string(tenant)) {
		note(state.KindGroup, string(g.Name), referredTo(g))
	}
	return used
}

func referredTo(g model.SecurityGroup) (groups []model.GroupName) {
	for _, d := range model.Directions {
		for _, r := range g.Rules(d) {
			groups = append(groups, r.Groups...)
		}
	}
	return groups
}

func (c *comparison) samePools() bool {
	if c.pools == nil {
		c.pools = new(sameAll(c, "", (*state.State).Pools, model.PublicPool.Equal))
	}
	return *c.pools
}

// samePublic reports whether the same ports have a pool's addresses.
func (c *comparison) samePublic(name model.PoolName) bool {
	pool, _ := c.was.Pool(name)
	return !slices.ContainsFunc(pool.Subnets, func(s model.Subnet) bool {
		return !maps.Equal(maps.Collect(c.was.Claims().PublicIn(s.CIDR)), maps.Collect(c.now.Claims().PublicIn(s.CIDR)))
	})
}
