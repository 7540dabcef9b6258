package directory

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// A view holds each object's text, by its kind and name.
type view map[string]string

func (v view) apply(r *rpc.FollowResponse) {
	if r.GetSnapshot() {
		clear(v)
	}
	for _, name := range r.GetRemovedHosts() {
		delete(v, "host "+name)
	}
	for _, name := range r.GetRemovedNetworks() {
		maps.DeleteFunc(v, func(key, _ string) bool { return key == "network "+name || strings.HasPrefix(key, "port "+name+"/") })
	}
	for _, name := range r.GetRemovedPorts() {
		delete(v, "port "+name)
	}
	for _, name := range r.GetRemovedBridged() {
		delete(v, "bridged "+name)
	}
	for _, m := range r.GetBridged() {
		v["bridged "+m.GetName()] = m.String()
	}
	for _, name := range r.GetRemovedTenants() {
		maps.DeleteFunc(v, func(key, _ string) bool { return key == "tenant "+name || strings.HasPrefix(key, "group "+name+"/") })
	}
	for kind, names := range map[string][]string{"router ": r.GetRemovedRouters(), "group ": r.GetRemovedSecurityGroups(), "pool ": r.GetRemovedPublicPools()} {
		for _, name := range names {
			delete(v, kind+name)
		}
	}
	for _, m := range r.GetTenants() {
		v["tenant "+m.GetName()] = m.String()
	}
	for _, m := range r.GetRouters() {
		v["router "+m.GetName()] = m.String()
	}
	for _, m := range r.GetSecurityGroups() {
		v["group "+m.GetName()] = m.String()
	}
	for _, m := range r.GetPublicPools() {
		v["pool "+m.GetName()] = m.String()
	}
	if r.GetFabric() != nil {
		v["fabric"] = r.GetFabric().String()
	}
	for _, m := range r.GetHosts() {
		v["host "+m.GetName()] = m.String()
	}
	for _, m := range r.GetNetworks() {
		v["network "+m.GetName()] = m.String()
	}
	for _, m := range r.GetPorts() {
		v["port "+m.GetName()] = m.String()
	}
}

// drain applies what the follower has to send, and returns those responses.
func (v view) drain(f *Follower) (parts []*rpc.FollowResponse) {
	if c, ok := f.take(); ok {
		parts = slices.Collect(c.responses)
	}
	for _, part := range parts {
		v.apply(part)
	}
	return parts
}

// viewOf works a host's view out in the slow, obvious way.
func viewOf(s *state.State, host model.HostName, interest ...model.NetworkName) view {
	r := &rpc.FollowResponse{Fabric: rpc.FromFabric(s.Fabric)}
	for h := range s.Hosts("") {
		r.Hosts = append(r.Hosts, rpc.FromHost(h))
	}
	for p := range s.Pools("") {
		r.PublicPools = append(r.PublicPools, rpc.FromPool(p))
	}
	needed := func(name model.NetworkName) bool {
		n, _ := s.Network(name)
		return slices.Contains(interest, name) || slices.Contains(n.Physical.Hosts, host) ||
			slices.ContainsFunc(slices.Collect(s.Ports(string(name))), func(p model.Port) bool { return p.Binding.Host == host })
	}
	var routed []model.NetworkName
	for router := range s.Routers("") {
		if slices.ContainsFunc(router.Networks, needed) {
			r.Routers, routed = append(r.Routers, rpc.FromRouter(router)), append(routed, router.Networks...)
		}
	}
	for n := range s.Networks("") {
		if n.Bridge != "" {
			r.Bridged = append(r.Bridged, rpc.FromNetwork(n))
		}
		if needed(n.Name) || slices.Contains(routed, n.Name) {
			tenant, _ := s.Tenant(n.Name.Tenant())
			r.Networks, r.Tenants = append(r.Networks, rpc.FromNetwork(n)), append(r.Tenants, rpc.FromTenant(tenant))
			for g := range s.Groups(string(n.Name.Tenant())) {
				r.SecurityGroups = append(r.SecurityGroups, rpc.FromGroup(g))
			}
			for p := range s.Ports(string(n.Name)) {
				r.Ports = append(r.Ports, rpc.FromPort(p))
			}
		}
	}
	v := view{}
	v.apply(r)
	return v
}

func (d *Directory) write(edits ...state.Edit) {
	next, revision := d.state.Clone(), d.state.Revision+1
	changed := []state.Key{}
	for _, e := range edits {
		if err := next.Apply(e, revision); err != nil {
			panic(err)
		}
		changed = append(changed, e.Key)
	}
	d.Observe(next, changed)
}

func (d *Directory) pending(revision int64) bool {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return len(d.Wait(ctx, revision, func(model.HostName) bool { return true })) > 0
}

func bind(port model.PortName, host model.HostName) state.Edit {
	return state.PutBinding(port, model.Binding{Host: host, HostID: model.HostID(len(host))})
}

var networkNames = rapid.SampledFrom([]model.NetworkName{"t/a", "t/ab", "t/c", "u/a"})

// reroute returns the edits, in any order, that put a network on a router, or with no name on none.
func reroute(t *rapid.T, s *state.State, n model.NetworkName, to model.RouterName) (edits []state.Edit) {
	from, routed := s.RouterOf(n)
	if from.Networks = slices.DeleteFunc(slices.Clone(from.Networks), func(own model.NetworkName) bool { return own == n }); routed && from.Name != to {
		edits = append(edits, state.PutRouter(from))
	}
	if r, _ := s.Router(to); to != "" {
		if r.Name, r.NATLimit = to, int(s.Revision); from.Name != to {
			r.Networks = append(slices.Clone(r.Networks), n)
		}
		edits = append(edits, state.PutRouter(r))
	}
	return rapid.Permutation(edits).Draw(t, "order")
}

// randomWrite returns edits that keep a state consistent.
func randomWrite(t *rapid.T, s *state.State) []state.Edit {
	n := networkNames.Draw(t, "network")
	port := model.PortName(fmt.Sprint(n, "/p", rapid.IntRange(0, 2).Draw(t, "port")))
	host := rapid.SampledFrom([]model.HostName{"me", "me", "me2", ""}).Draw(t, "host")
	serial := int(s.Revision + 1)
	bridge := rapid.SampledFrom([]model.BridgeName{"", "br0"}).Draw(t, "bridge")
	physical := rapid.SampledFrom([]model.Physical{{}, {}, {}, {Interface: "eth1", Hosts: []model.HostName{"me2", "me"}}}).Draw(t, "physical")
	sibling := fmt.Sprint(n.Tenant(), "/x", rapid.IntRange(0, 1).Draw(t, "router or group"))
	edits := []state.Edit{state.PutNetwork(model.Network{Name: n, MTU: serial, Bridge: bridge, Physical: physical})}
	if _, exists := s.Network(n); exists && rapid.Bool().Draw(t, "same network") {
		edits = nil
	}
	switch _, exists := s.Port(port); rapid.IntRange(0, 18).Draw(t, "write") {
	case 8, 9, 10:
		return append(edits, reroute(t, s, n, model.RouterName(sibling))...)
	case 11:
		return append(edits, reroute(t, s, n, "")...)
	case 12:
		return []state.Edit{state.Delete(state.KindRouter, sibling)}
	case 13:
		return []state.Edit{state.PutGroup(model.SecurityGroup{Name: model.GroupName(sibling), Ingress: []model.Rule{{Protocol: model.Protocol(serial)}}})}
	case 14:
		return []state.Edit{state.Delete(state.KindGroup, sibling)}
	case 15:
		return []state.Edit{state.PutTenant(model.Tenant{Name: n.Tenant(), DSCP: uint8(serial % 64)})}
	case 16:
		return []state.Edit{state.PutPool(model.PublicPool{Name: "dmz", Interface: fmt.Sprint("eth", serial)})}
	case 17:
		return []state.Edit{state.Delete(state.KindPool, "dmz")}
	case 0:
		return []state.Edit{state.PutFabric(model.Fabric{VXLANPort: uint16(serial)})}
	case 1:
		return []state.Edit{state.PutHost(model.Host{Name: "h" + host, MTU: serial})}
	case 2:
		return []state.Edit{state.Delete(state.KindHost, "h"+host)}
	case 3:
		return []state.Edit{state.Delete(state.KindPort, port), state.Delete(state.KindBinding, port)}
	case 4:
		return append(edits, state.PutPort(model.Port{Name: port, MAC: encap.MAC{2, byte(serial)}}))
	default:
		if !exists {
			edits = append(edits, state.PutPort(model.Port{Name: port}))
		}
		return append(edits, bind(port, host))
	}
}

func TestChangesAddUpToASnapshot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := New()
		d.write(state.PutTenant(model.Tenant{Name: "t"}), state.PutTenant(model.Tenant{Name: "u"}))
		f, v := d.Follow("me", pki.Fingerprint{}, func(Dismissal) {}), view{}
		var interest []model.NetworkName
		write := func(t *rapid.T) {
			before := viewOf(d.state, "me", interest...)
			d.write(randomWrite(t, d.state)...)
			if !maps.Equal(before, viewOf(d.state, "me", interest...)) && !d.pending(d.state.Revision) {
				t.Fatal("Wait would not wait for this change")
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write, "write more": write, "write still more": write,
			"want": func(t *rapid.T) {
				interest = rapid.SliceOfN(networkNames, 0, 2).Draw(t, "interest")
				f.Want(interest)
			},
			"read": func(t *rapid.T) {
				for _, part := range v.drain(f) {
					f.Programmed(part.GetRevision())
				}
				fresh, restarted := view{}, New()
				restarted.Observe(d.state, nil)
				anew := restarted.Follow("me", pki.Fingerprint{}, nil)
				anew.Want(interest)
				fresh.drain(anew)
				if diff := cmp.Diff(fresh, v) + cmp.Diff(viewOf(d.state, "me", interest...), v); diff != "" {
					t.Fatal(diff)
				}
				if d.pending(d.state.Revision) {
					t.Fatal("Wait would hang")
				}
			},
			"upset": func(t *rapid.T) {
				switch rapid.IntRange(0, 9).Draw(t, "how") {
				case 8:
					d.Observe(d.state, nil)
				case 9:
					old := f
					f = d.Follow("me", pki.Fingerprint{}, func(Dismissal) {})
					f.Want(interest)
					old.Close()
				}
			},
		})
		if f.Close(); len(d.audiences[absent])+len(d.audiences[whole])+len(d.tenants)+len(d.followers) != 0 {
			t.Fatalf("left behind: %v %v", d.audiences, d.followers)
		}
	})
}

func TestStoppedHostCostsLittle(t *testing.T) {
	d := New()
	d.write(state.PutNetwork(model.Network{Name: "t/a"}), state.PutPort(model.Port{Name: "t/a/mine"}), bind("t/a/mine", "me"))
	f, v := d.Follow("me", pki.Fingerprint{}, nil), view{}
	for i := range 2 * maxStale {
		d.write(state.PutPort(model.Port{Name: model.PortName(fmt.Sprint("t/a/p", i))}))
		if i < 2*maxUnconfirmed {
			v.drain(f)
		}
		if len(f.stale) > maxStale || len(f.unconfirmed) > maxUnconfirmed {
			t.Fatalf("holding %d names and %d changes", len(f.stale), len(f.unconfirmed))
		}
	}

	f.Sync(7)
	parts := v.drain(f)
	for i, part := range parts {
		last := i == len(parts)-1
		if part.GetSnapshot() != (i == 0) || part.GetMore() == last || (part.GetRevision() != 0) != last || (part.GetSync() == 7) != last || len(part.GetPorts()) > partSize {
			t.Errorf("part %d of %d: snapshot %t, more %t, revision %d, sync %d", i, len(parts), part.GetSnapshot(), part.GetMore(), part.GetRevision(), part.GetSync())
		}
	}
	if !maps.Equal(v, viewOf(d.state, "me")) {
		t.Error("the view is wrong")
	}
	f.Programmed(d.state.Revision - 1)
	if !d.pending(d.state.Revision) {
		t.Error("Wait does not wait for the last change")
	}
}

func TestReturningHostNeedNotConfirmTwice(t *testing.T) {
	d := New()
	d.write(state.PutTenant(model.Tenant{Name: "t"}))
	f := d.Follow("me", pki.Fingerprint{}, nil)
	f.Programmed(d.state.Revision)
	view{}.drain(f)
	if d.pending(d.state.Revision) {
		t.Error("Wait would hang")
	}
}
