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

// A Plan takes a cluster from one state to another.
type Plan struct {
	// Changes are for the operator to read.
	Changes []*rpc.Change
	// Edits may be made in order, any number at a time. After each, every port
	// has its network, and addresses that are its own and fit that network.
	Edits []state.Edit
	// Disruptive says that the fabric may be written only while no port is bound.
	Disruptive bool
}

// A planner gathers the objects that a request changes, or its faults.
type planner struct {
	old       *state.State
	dryRun    bool
	automatic bool // the request is a host's
	faults    model.Faults

	// What the request names.
	tenants  map[model.TenantName]bool
	networks map[model.NetworkName]model.Network
	ports    map[model.PortName]bool
	// misspelled holds the names that could not be read, and unsound the objects
	// with faults of their own, for which nothing is allocated.
	misspelled map[string]bool
	unsound    map[string]bool

	// What the allocators have given out.
	claims     *state.Claims
	cursors    map[cursor]netip.Addr
	randomMACs map[model.PortName]bool
	lastVNI    encap.VNI
	defaultMTU func() int

	// The result, in the request's order. It may hold objects that do not change.
	newTenants   []model.TenantName
	wantNetworks []model.Network
	wantPorts    []model.Port
	wantFabric   model.Fabric
	goneNetworks []model.NetworkName
	gonePorts    []model.PortName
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
		tenants:    map[model.TenantName]bool{},
		networks:   map[model.NetworkName]model.Network{},
		ports:      map[model.PortName]bool{},
		misspelled: map[string]bool{},
		unsound:    map[string]bool{},
		claims:     s.Claims(),
		cursors:    map[cursor]netip.Addr{},
		randomMACs: map[model.PortName]bool{},
		lastVNI:    s.LastVNI,
		wantFabric: s.Fabric,
	}
	p.defaultMTU = sync.OnceValue(p.findDefaultMTU)
	return p
}

// decide does all but read the fabric.
func (p *planner) decide(req *rpc.ApplyRequest) (Plan, error) {
	config := req.GetConfig()
	if n := len(config.GetPorts()); n > model.MaxPorts {
		return Plan{}, model.Faults{{Message: tooMany(n, "ports", model.MaxPorts).Error()}}
	}
	tenants := p.readTenants(config.GetTenants())
	p.readNetworks(config.GetNetworks())
	p.readPorts(config.GetPorts(), req.GetPrune())
	if req.GetPrune() {
		p.prune(tenants)
	}
	p.assignAddresses()
	p.checkBridges()
	p.checkLimits()
	p.checkMTUs()
	if err := p.faults.Err(); err != nil {
		return Plan{}, err
	}
	field, _, _ := disruptive(p.old.Fabric, p.wantFabric)
	return Plan{Changes: p.changes(), Edits: p.edits(), Disruptive: field != ""}, nil
}

// network returns a network as it will be.
func (p *planner) network(name model.NetworkName) (model.Network, bool) {
	if n, ok := p.networks[name]; ok {
		return n, true
	}
	return p.old.Network(name)
}

// prune drops what the request leaves out of its tenants.
func (p *planner) prune(tenants []model.TenantName) {
	for _, tenant := range tenants {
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
	}
}

// CheckUnbound checks that a port may be deleted.
func CheckUnbound(port model.Port) error {
	if !port.Binding.Bound() {
		return nil
	}
	return fmt.Errorf("cannot be deleted while it is attached on host %s: detach it there, or if that host is dead, run 'weft port release %s'", port.Binding.Host, port.Name)
}

func (p *planner) checkLimits() {
	if n := p.old.TenantCount() + len(p.newTenants); n > model.MaxTenants {
		p.faults.Add("", "", tooMany(n, "tenants", model.MaxTenants))
	}
	n := p.old.PortCount() - len(p.gonePorts)
	for name := range p.ports {
		if _, exists := p.old.Port(name); !exists {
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
