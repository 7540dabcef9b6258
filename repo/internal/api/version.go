package api

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// An object is a message that names one, and has its version.
type object interface {
	GetName() string
	GetVersion() int64
}

// conditions has the versions at which a caller read objects, and which they must still have.
type conditions map[state.Key]int64

// unchanged returns the condition for one object; none if its version is 0.
func unchanged(kind state.Kind, name string, version int64) conditions {
	c := conditions{}
	c.add(kind, name, version)
	return c
}

func (c conditions) add(kind state.Kind, name string, version int64) {
	if version != 0 {
		c[state.Key{Kind: kind, Name: strings.ToLower(name)}] = version
	}
}

func conditionsOf(config *rpc.Config) conditions {
	c := unchanged(state.KindFabric, "", config.GetFabric().GetVersion())
	addAll(c, state.KindTenant, config.GetTenants())
	addAll(c, state.KindNetwork, config.GetNetworks())
	addAll(c, state.KindPort, config.GetPorts())
	addAll(c, state.KindRouter, config.GetRouters())
	addAll(c, state.KindGroup, config.GetSecurityGroups())
	addAll(c, state.KindPool, config.GetPublicPools())
	return c
}

func addAll[M object](c conditions, kind state.Kind, messages []M) {
	for _, m := range messages {
		c.add(kind, m.GetName(), m.GetVersion())
	}
}

func (c conditions) hold(current *state.State) bool { return c.check(current) == nil }

// check refuses with a fault for each object that has another version.
func (c conditions) check(current *state.State) error {
	var faults model.Faults
	for key, read := range c {
		now := current.Version(key)
		if now == read {
			continue
		}
		f := model.Fault{Object: key.Name, Message: fmt.Sprintf("has version %d, but this change is for version %d: read it again, and decide anew", now, read)}
		switch key.Kind {
		case state.KindRouter, state.KindGroup, state.KindPool:
			f.Kind = model.Kind(key.Kind)
		case state.KindFabric:
			f.Message = "the fabric " + f.Message
		}
		if now == 0 {
			f.Message = fmt.Sprintf("does not exist, but this change is for its version %d: check the name, or whether it was deleted", read)
		}
		faults = append(faults, f)
	}
	if faults == nil {
		return nil
	}
	slices.SortFunc(faults, func(a, b model.Fault) int {
		return cmp.Or(cmp.Compare(a.Object, b.Object), cmp.Compare(a.Kind, b.Kind))
	})
	return rpc.Refusal(connect.CodeAborted, faults)
}

func versionOf[Name ~string](current *state.State, kind state.Kind, name Name) int64 {
	return current.Version(state.Key{Kind: kind, Name: string(name)})
}

// The show functions return an object of a state as a caller reads it, with its version.

func showTenant(current *state.State, t model.Tenant) *rpc.Tenant {
	m := rpc.FromTenant(t)
	m.Usage, m.Version = rpc.FromUsage(current.Usage(t.Name)), versionOf(current, state.KindTenant, t.Name)
	return m
}

func showNetwork(current *state.State, n model.Network) *rpc.Network {
	m := rpc.FromNetwork(n)
	m.Version = versionOf(current, state.KindNetwork, n.Name)
	return m
}

func showPort(current *state.State, p model.Port) *rpc.Port {
	m := rpc.FromPort(p)
	m.Version = versionOf(current, state.KindPort, p.Name)
	return m
}

func showRouter(current *state.State, r model.Router) *rpc.Router {
	m := rpc.FromRouter(r)
	m.Version = versionOf(current, state.KindRouter, r.Name)
	return m
}

func showGroup(current *state.State, g model.SecurityGroup) *rpc.SecurityGroup {
	m := rpc.FromGroup(g)
	m.Version = versionOf(current, state.KindGroup, g.Name)
	return m
}

func showPool(current *state.State, p model.PublicPool) *rpc.PublicPool {
	m := rpc.FromPool(p)
	m.Version = versionOf(current, state.KindPool, p.Name)
	return m
}
