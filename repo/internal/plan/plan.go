// Package plan decides what a configuration changes: it checks it against the
// cluster, allocates what it leaves open, and orders the edits. It does no I/O.
package plan

import (
	"context"
	"fmt"
	"net/netip"
	"sync"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// MaxWriteBytes keeps a write, and so each record, within what any etcd takes by default, 1.5 MiB.
const MaxWriteBytes = 1400 << 10

// A Plan takes a cluster from one state to another.
type Plan struct {
	// Changes are for the operator to read.
	Changes []*rpc.Change
	// Edits may be made in order, any number at a time. After each, every port
	// has its network, and addresses that are its own and fit that network;
	// no network has two routers, and no physical segment two networks; and the
	// security groups of every port and network exist.
	Edits []state.Edit
	// Disruptive says that the fabric may be written only while no port is bound.
	Disruptive bool

	planner *planner // nil if the edits were not planned from a request
}

// A planner gathers the objects that a request changes, or its faults.
type planner struct {
	old       *state.State
	dryRun    bool
	pruning   bool
	automatic bool // the request is a host's
	faults    model.Faults
	progress  progress

	// What the request names.
	tenants  map[model.TenantName]bool
	networks map[model.NetworkName]model.Network
	ports    map[model.PortName]bool
	routers  map[model.RouterName]bool
	groups   map[model.GroupName]bool
	pools    map[model.PoolName]bool
	wishes   map[model.PortName][]model.PublicWish
	// misspelled holds the names that could not be read, and unsound the objects
	// with faults of their own, for which nothing is allocated.
	misspelled   map[string]bool
	unsound      map[string]bool
	unsoundPools bool

	// What the allocators have given out.
	claims     *state.Claims
	cursors    map[cursor]netip.Addr
	randomMACs map[model.PortName]bool // in a dry run
	drawn      map[state.Claim]int     // the addresses that were not asked for, with their places in wantPorts
	avoid      []*state.Claims         // are taken too
	vnisAfter  encap.VNI               // new networks have those from this one's successor to lastVNI
	lastVNI    encap.VNI
	defaultMTU func() int
	hostsOwn   func() map[netip.Addr]model.HostName

	// The result, in the request's order. It may hold objects that do not change.
	wantTenants  []model.Tenant
	wantNetworks []model.Network
	wantPorts    []model.Port
	wantRouters  []model.Router
	wantGroups   []model.SecurityGroup
	wantPools    []model.PublicPool // those that the request leaves out too
	wantFabric   model.Fabric
	goneNetworks []model.NetworkName
	gonePorts    []model.PortName
	goneRouters  []model.RouterName
	goneGroups   []model.GroupName
}

// Make returns the plan for a request, or all its faults as [model.Faults].
// Its cost follows the size of the request and of the networks that it names.
func Make(s *state.State, req *rpc.ApplyRequest) (Plan, error) {
	return new(Maker).Make(context.Background(), s, req)
}

func newPlanner(s *state.State, req *rpc.ApplyRequest) *planner {
	p := &planner{
		old:        s,
		dryRun:     req.GetDryRun(),
		pruning:    req.GetPrune(),
		tenants:    map[model.TenantName]bool{},
		networks:   map[model.NetworkName]model.Network{},
		ports:      map[model.PortName]bool{},
		routers:    map[model.RouterName]bool{},
		groups:     map[model.GroupName]bool{},
		pools:      map[model.PoolName]bool{},
		wishes:     map[model.PortName][]model.PublicWish{},
		misspelled: map[string]bool{},
		unsound:    map[string]bool{},
		claims:     s.Claims(),
		cursors:    map[cursor]netip.Addr{},
		randomMACs: map[model.PortName]bool{},
		drawn:      map[state.Claim]int{},
		vnisAfter:  s.LastVNI,
		lastVNI:    s.LastVNI,
		wantFabric: s.Fabric,
	}
	p.defaultMTU, p.hostsOwn = sync.OnceValue(p.findDefaultMTU), sync.OnceValue(p.findHostsOwn)
	return p
}

// decide does all but read the fabric.
func (p *planner) decide(req *rpc.ApplyRequest) (Plan, error) {
	config := req.GetConfig()
	if n := len(config.GetPorts()); n > model.MaxPorts {
		return Plan{}, model.Faults{{Message: tooMany(n, "ports", model.MaxPorts).Error()}}
	}
	p.wantPorts = make([]model.Port, 0, len(config.GetPorts()))
	p.readTenants(config.GetTenants())
	p.readNetworks(config.GetNetworks())
	p.readPorts(config.GetPorts())
	p.readRouters(config.GetRouters())
	p.readGroups(config.GetSecurityGroups())
	p.readPools(config.GetPublicPools())
	if p.pruning {
		p.prune()
	}
	p.assignAddresses()
	p.assignPublic()
	p.checkRouters()
	p.checkGroups()
	p.checkBridges()
	p.checkSegments()
	p.checkLimits()
	p.checkMTUs()
	switch over := p.checkQuotas(); {
	case len(p.faults) > 0:
		return Plan{}, append(p.faults, over...)
	case over != nil:
		return Plan{}, OverQuota{over}
	}
	field, _, _ := disruptive(p.old.Fabric, p.wantFabric)
	return Plan{Changes: p.changes(), Edits: p.edits(), Disruptive: field != "", planner: p}, nil
}

// network returns a network as it will be.
func (p *planner) network(name model.NetworkName) (model.Network, bool) {
	if n, ok := p.networks[name]; ok {
		return n, true
	}
	return p.old.Network(name)
}

// prune drops what the request leaves out of its tenants.
func (p *planner) prune() {
	for _, t := range p.wantTenants {
		tenant := t.Name
		for port := range p.old.Ports(string(tenant)) {
			switch _, stays := p.networks[port.Name.Network()]; {
			case p.ports[port.Name]:
			case port.Automatic && !stays:
				p.faults.Add(string(port.Name), "", fmt.Errorf("is automatic, so neither it nor its network can be pruned: name the network, or run 'weft port delete %s'", port.Name))
			case !port.Automatic:
				p.faults.Add(string(port.Name), "", CheckUnbound(port))
				p.claims.Release(port)
				p.gonePorts = append(p.gonePorts, port.Name)
			}
		}
		for n := range p.old.Networks(string(tenant)) {
			if _, named := p.networks[n.Name]; !named {
				p.goneNetworks = append(p.goneNetworks, n.Name)
			}
		}
		for r := range p.old.Routers(string(tenant)) {
			if !p.routers[r.Name] {
				p.goneRouters = append(p.goneRouters, r.Name)
			}
		}
		for g := range p.old.Groups(string(tenant)) {
			if !p.groups[g.Name] {
				p.goneGroups = append(p.goneGroups, g.Name)
			}
		}
	}
}

// drops reports whether one of the cluster's networks goes.
func (p *planner) drops(name model.NetworkName) bool {
	_, named := p.networks[name]
	return !named && p.prunes(name.Tenant())
}

// prunes reports whether what the request leaves out of a tenant goes.
func (p *planner) prunes(tenant model.TenantName) bool { return p.pruning && p.tenants[tenant] }

// CheckUnbound checks that a port may be deleted.
func CheckUnbound(port model.Port) error {
	if !port.Binding.Bound() {
		return nil
	}
	return fmt.Errorf("cannot be deleted while it is attached on host %s: detach it there, or if that host is dead, run 'weft port release %s'", port.Binding.Host, port.Name)
}

func (p *planner) checkLimits() {
	n := p.old.TenantCount()
	for name := range p.tenants {
		if !p.old.HasTenant(name) {
			n++
		}
	}
	if n > model.MaxTenants {
		p.faults.Add("", "", tooMany(n, "tenants", model.MaxTenants))
	}
	n = p.old.PortCount() - len(p.gonePorts)
	for _, port := range p.wantPorts {
		if p.old.PortVersion(port.Name) == 0 {
			n++
		}
	}
	if n > model.MaxPorts {
		p.faults.Add("", "", tooMany(n, "ports", model.MaxPorts))
	}
}

func tooMany(n int, kind string, limit int) error {
	return fmt.Errorf("the cluster would have %d %s, but holds at most %d", n, kind, limit)
}

// fault records err, unless it is nil, for an object that has a kind.
func (p *planner) fault(kind model.Kind, object, field string, err error) {
	if err != nil {
		p.faults = append(p.faults, model.Fault{Kind: kind, Object: object, Field: field, Message: err.Error()})
	}
}
