package resolver

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// An update is one change to the view, read and checked before any of it counts.
type update struct {
	// The parts so far, as one, without their ports.
	*rpc.FollowResponse

	ports     []model.Port
	fabric    model.Fabric
	hosts     []model.Host
	pools     []model.PublicPool
	tenants   []model.Tenant
	groups    []model.SecurityGroup
	routers   []model.Router
	networks  []model.Network
	bridged   []model.Network
	summaries []model.Summary // in the order of their messages
}

func unreadable(faults model.Faults) error {
	if faults == nil {
		return nil
	}
	return fmt.Errorf("the directory holds what this agent can't read; upgrade it: %w", faults)
}

// add takes a part over. It also checks what the datapath takes for granted.
func (u *update) add(part *rpc.FollowResponse) error {
	var all model.Faults
	if m := part.GetFabric(); m != nil {
		u.fabric, all = m.Model()
	}
	readAll(&u.ports, &all, part.GetPorts(), readPort)
	readAll(&u.hosts, &all, part.GetHosts(), readHost)
	readAll(&u.pools, &all, part.GetPublicPools(), (*rpc.PublicPool).Model)
	readAll(&u.tenants, &all, part.GetTenants(), (*rpc.Tenant).Model)
	readAll(&u.groups, &all, part.GetSecurityGroups(), (*rpc.SecurityGroup).Model)
	readAll(&u.routers, &all, part.GetRouters(), (*rpc.Router).Model)
	readAll(&u.networks, &all, part.GetNetworks(), readNetwork)
	readAll(&u.bridged, &all, part.GetBridged(), readNetwork)
	readAll(&u.summaries, &all, part.GetSummaries(), (*rpc.Summary).Model)
	if part.Ports, part.More = nil, false; u.FollowResponse == nil {
		u.FollowResponse = part
	} else {
		proto.Merge(u.FollowResponse, part)
	}
	return unreadable(all)
}

func readAll[M, T any](objects *[]T, all *model.Faults, messages []M, read func(M) (T, model.Faults)) {
	if *objects == nil && len(messages) > 0 {
		*objects = make([]T, 0, len(messages))
	}
	for _, m := range messages {
		object, faults := read(m)
		*objects, *all = append(*objects, object), append(*all, faults...)
	}
}

func readHost(m *rpc.Host) (model.Host, model.Faults) {
	h, faults := m.Model()
	if m.GetId() == 0 || m.GetId() > model.MaxHosts {
		faults.Add(m.GetName(), "id", fmt.Errorf("%d is out of range", m.GetId()))
	}
	return h, faults
}

func readNetwork(m *rpc.Network) (model.Network, model.Faults) {
	n, faults := m.Model()
	if n.VNI > encap.MaxVNI {
		faults.Add(m.GetName(), "vni", fmt.Errorf("%d is out of range", n.VNI))
	}
	return n, faults
}

func readPort(m *rpc.Port) (model.Port, model.Faults) {
	p, faults := m.Model()
	if id := m.GetBinding().GetHostId(); id > model.MaxHosts {
		faults.Add(m.GetName(), "binding", fmt.Errorf("host %d is out of range", id))
	}
	return p, faults
}

// fits returns an error unless the view has, after the update, the network of all that is in it.
func (u *update) fits(view *model.View) error {
	if view == nil && !u.GetSnapshot() {
		return errors.New("the directory began without a snapshot")
	}
	stays := map[model.NetworkName]bool{}
	for _, name := range u.GetRemovedNetworks() {
		stays[model.NetworkName(name)] = false
	}
	for _, n := range u.networks {
		stays[n.Name] = true
	}
	var faults model.Faults
	check := func(object string, network model.NetworkName) {
		there, named := stays[network]
		if !named && !u.GetSnapshot() {
			_, there = view.Networks[network]
		}
		if !there {
			faults.Add(object, "", errors.New("its network is missing"))
		}
	}
	for i := range u.ports {
		check(string(u.ports[i].Name), u.ports[i].Name.Network())
	}
	for _, m := range u.GetSummaries() {
		check(m.GetNetwork(), model.NetworkName(m.GetNetwork()))
	}
	return unreadable(faults)
}
