package directory

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// An extent is how much of a network a host has.
type extent uint8

const (
	absent extent = iota // the network does not exist, or is yet to be sent
	whole
	inPart
)

// A following is what a host was last sent of a network that it wants.
type following struct {
	extent  extent
	router  model.RouterName
	ports   int          // of a whole one
	summary *rpc.Summary // of one in part
}

// A scope is what a view holds beside what every host knows. Ports come with
// their network, and security groups with their tenant.
type scope struct {
	networks map[model.NetworkName]following
	// These count their networks above.
	routers map[model.RouterName]int
	tenants map[model.TenantName]int

	// load is the ports of the whole networks. crowded has those that are in part only for its sake.
	load    int
	crowded set[model.NetworkName]
}

// A turnover is the things that a change brings into a view, and takes out.
type turnover[T comparable] struct{ entered, left set[T] }

// count adds a user of a thing, or with -1 takes one away.
func (t *turnover[T]) count(users map[T]int, thing T, n int) {
	switch users[thing] += n; users[thing] {
	case 0:
		delete(users, thing)
		swing(thing, &t.entered, &t.left)
	case n:
		swing(thing, &t.left, &t.entered)
	}
}

func swing[T comparable](thing T, from, to *set[T]) {
	if (*from)[thing] {
		delete(*from, thing)
	} else {
		to.add(thing)
	}
}

// restart empties the scope, and returns the networks that the host itself wants.
func (f *Follower) restart() set[model.NetworkName] {
	f.unsubscribe()
	f.scope = scope{networks: map[model.NetworkName]following{}, routers: map[model.RouterName]int{}, tenants: map[model.TenantName]int{}}
	f.homes = map[model.NetworkName]int{}
	wanted := set[model.NetworkName]{}
	maps.Copy(wanted, f.interest)
	for port := range f.dir.state.BoundTo(f.host) {
		f.homes[port.Network()]++
		wanted[port.Network()] = true
	}
	for n := range f.dir.state.JoinedAt(f.host) {
		wanted[n.Name] = true
	}
	return wanted
}

func (f *Follower) unsubscribe() {
	for name, was := range f.networks {
		f.dir.audiences[was.extent].remove(name, f)
	}
	for name := range f.tenants {
		f.dir.tenants.remove(name, f)
	}
	f.scope = scope{}
}

// rescope brings the scope up to date, and completes the change that says so.
// It looks only at the networks that stale names put in doubt.
func (f *Follower) rescope(c *change) {
	var doubtful, resized set[model.NetworkName]
	if c.snapshot {
		doubtful = f.restart()
	}
	for key := range c.stale {
		switch key.Kind {
		case kindWanted, state.KindNetwork:
			doubtful.add(model.NetworkName(key.Name))
		case kindCensus:
			resized.add(model.NetworkName(key.Name))
		}
	}
	for name, wanted := range f.judge(doubtful) {
		if f.admit(c, name, wanted) {
			resized.add(name)
		}
	}
	f.resize(c, resized)
	if f.load <= f.dir.budget()/2 {
		waiting := maps.Clone(f.crowded)
		maps.DeleteFunc(waiting, func(name model.NetworkName, _ bool) bool { return resized[name] }) // once a change
		f.resize(c, waiting)
	}
	for name := range c.tenants.entered {
		f.dir.tenants.add(name, f)
	}
	for name := range c.tenants.left {
		f.dir.tenants.remove(name, f)
	}
	maps.DeleteFunc(c.stale, func(key state.Key, _ bool) bool { return !f.needs(c, key) })
}

// judge says whether the host wants each of the networks, and the others on their routers.
func (f *Follower) judge(networks set[model.NetworkName]) map[model.NetworkName]bool {
	s, verdicts := f.dir.state, map[model.NetworkName]bool{}
	wants := func(name model.NetworkName) bool {
		if f.homes[name] > 0 || f.interest[name] {
			return true
		}
		n, _ := s.Network(name)
		return slices.Contains(n.Physical.Hosts, f.host)
	}
	for name := range networks {
		if _, judged := verdicts[name]; judged {
			continue
		}
		r, _ := s.RouterOf(name)
		verdicts[name] = wants(name) || slices.ContainsFunc(r.Networks, wants)
		for _, routed := range r.Networks {
			verdicts[routed] = verdicts[name]
		}
	}
	return verdicts
}

// admit follows a network or stops, with its router, and reports whether there is one to send.
func (f *Follower) admit(c *change, name model.NetworkName, wanted bool) bool {
	d := f.dir
	is, followed := f.networks[name]
	_, exists := d.state.Network(name)
	var router model.Router
	if wanted {
		router, _ = d.state.RouterOf(name)
	}
	if is.router != "" {
		c.routers.count(f.routers, is.router, -1)
	}
	if is.router = router.Name; is.router != "" {
		c.routers.count(f.routers, is.router, 1)
	}
	if followed {
		d.audiences[is.extent].remove(name, f)
	}
	if is.extent != absent && (!wanted || !exists) {
		c.networks.left.add(name)
		c.tenants.count(f.tenants, name.Tenant(), -1)
		delete(f.crowded, name)
		f.load, is = f.load-is.ports, following{router: is.router}
	}
	if !wanted {
		delete(f.networks, name)
		return false
	}
	f.networks[name] = is
	d.audiences[is.extent].add(name, f)
	return exists
}

// resize decides how much the host gets of each of the networks, the smallest first.
func (f *Follower) resize(c *change, networks set[model.NetworkName]) {
	if len(networks) == 0 {
		return
	}
	d := f.dir
	for _, name := range slices.SortedFunc(maps.Keys(networks), func(a, b model.NetworkName) int {
		return cmp.Or(cmp.Compare(d.census.ports(a), d.census.ports(b)), cmp.Compare(a, b))
	}) {
		n, exists := d.state.Network(name)
		was, followed := f.networks[name]
		if !exists || !followed {
			continue
		}
		is := following{extent: f.extentFor(n, was), router: was.router}
		if is.extent == whole {
			is.ports = d.census.ports(name)
		} else {
			is.summary = d.census.summary(name)
		}
		f.networks[name], f.load = is, f.load+is.ports-was.ports
		if delete(f.crowded, name); is.extent == inPart && d.census.ports(name) <= lowMark(d.WholeNetworkPorts) {
			f.crowded.add(name)
		}
		if is.extent != was.extent {
			d.audiences[was.extent].remove(name, f)
			d.audiences[is.extent].add(name, f)
		}
		f.describe(c, name, was, is)
	}
}

// lowMark is how far below a limit a network must come to be whole again, so that it does not flap.
func lowMark(limit int) int { return limit - limit/4 }

func (f *Follower) extentFor(n model.Network, was following) extent {
	ports, limit, budget := f.dir.census.ports(n.Name), f.dir.WholeNetworkPorts, f.dir.budget()
	if was.extent == inPart {
		limit, budget = lowMark(limit), lowMark(budget)
	}
	switch {
	case !f.partial, n.Physical.Interface != "": // a real segment's machines can't wait for a lookup
	case ports > limit, ports > was.ports && f.load+ports-was.ports > budget:
		return inPart
	}
	return whole
}

// describe adds to a change what takes a network from one following to the next.
func (f *Follower) describe(c *change, name model.NetworkName, was, is following) {
	if was.extent == absent {
		c.networks.entered.add(name)
		c.tenants.count(f.tenants, name.Tenant(), 1)
	}
	switch {
	case is.extent == whole && was.extent != whole:
		c.whole.add(name)
	case is.extent == inPart && was.extent == absent:
		c.held = slices.AppendSeq(c.held, maps.Keys(f.held[name]))
	}
	if is.extent == inPart && !sameSummary(was.summary, is.summary) {
		c.summaries = append(c.summaries, is.summary)
	}
}

func sameSummary(a, b *rpc.Summary) bool {
	return a != nil && a.GetUnchecked() == b.GetUnchecked() && a.GetShares() == b.GetShares() &&
		bytes.Equal(a.GetHosts(), b.GetHosts()) && bytes.Equal(a.GetListening(), b.GetListening())
}

// needs reports whether a stale record is in the view, and does not come with something else.
func (f *Follower) needs(c *change, key state.Key) bool {
	tenant := func(name model.TenantName) bool { return f.tenants[name] > 0 && !c.tenants.entered[name] }
	network := func(name model.NetworkName) bool {
		return f.networks[name].extent != absent && !c.networks.entered[name]
	}
	switch key.Kind {
	case state.KindTenant:
		return tenant(model.TenantName(key.Name))
	case state.KindGroup:
		return tenant(model.GroupName(key.Name).Tenant())
	case state.KindRouter:
		return f.routers[model.RouterName(key.Name)] > 0 && !c.routers.entered[model.RouterName(key.Name)]
	case state.KindNetwork:
		return network(model.NetworkName(key.Name))
	case state.KindPort:
		name := model.PortName(key.Name).Network()
		return network(name) && !c.whole[name]
	}
	return true
}
