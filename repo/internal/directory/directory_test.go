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
	for n := range s.Networks("") {
		if n.Bridge != "" {
			r.Bridged = append(r.Bridged, rpc.FromNetwork(n))
		}
		ports := slices.Collect(s.Ports(string(n.Name)))
		if slices.Contains(interest, n.Name) || slices.ContainsFunc(ports, func(p model.Port) bool { return p.Binding.Host == host }) {
			r.Networks = append(r.Networks, rpc.FromNetwork(n))
			for _, p := range ports {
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

var networkNames = rapid.SampledFrom([]model.NetworkName{"t/a", "t/ab", "u/a"})

// randomWrite returns edits that keep a state consistent.
func randomWrite(t *rapid.T, s *state.State) []state.Edit {
	n := networkNames.Draw(t, "network")
	port := model.PortName(fmt.Sprint(n, "/p", rapid.IntRange(0, 2).Draw(t, "port")))
	host := rapid.SampledFrom([]model.HostName{"me", "me", "me2", ""}).Draw(t, "host")
	serial := int(s.Revision + 1)
	bridge := rapid.SampledFrom([]model.BridgeName{"", "br0"}).Draw(t, "bridge")
	edits := []state.Edit{state.PutNetwork(model.Network{Name: n, MTU: serial, Bridge: bridge})}
	if _, exists := s.Network(n); exists && rapid.Bool().Draw(t, "same network") {
		edits = nil
	}
	switch _, exists := s.Port(port); rapid.IntRange(0, 7).Draw(t, "write") {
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
		d.write(state.PutTenant(model.Tenant{Name: "t"}))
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
		if f.Close(); len(d.audience)+len(d.followers) != 0 {
			t.Fatalf("left behind: %v %v", d.audience, d.followers)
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
