package nla

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/underlay"
)

func hostNumbered(id model.HostID) model.Host {
	return model.Host{Name: model.HostName(fmt.Sprint("h", id)), ID: id, Address: netip.AddrFrom4([4]byte{192, 0, byte(id >> 8), byte(id)})}
}

// spread returns a view of a network on so many hosts, with one port of the second.
func spread(hosts model.HostID) *model.View {
	v := &model.View{Hosts: map[model.HostName]model.Host{}, Ports: map[model.PortName]model.Port{"acme/web/a": {Binding: model.Binding{Host: "h2", HostID: 2}}}}
	var rest model.Summary
	for id := range hosts {
		h := hostNumbered(1 + id)
		v.Hosts[h.Name], rest.Hosts = h, append(rest.Hosts, h.ID)
	}
	v.Partial = map[model.NetworkName]model.Summary{"acme/web": rest}
	return v
}

func TestWhoGetsAWay(t *testing.T) {
	var log callerLog
	log.init()
	log.note(7)
	log.note(2000) // it is in no network here, as when its doctor calls
	for _, c := range []struct {
		hosts model.HostID
		mode  model.Mode
		want  int
	}{{maxBystanders, model.ModeVLB, maxBystanders + 1}, {1000, model.ModeVLB, 3}, {1000, model.ModeTorii, 1001}} {
		v := spread(c.hosts)
		v.Fabric.Mode = c.mode
		hosts := members(v, *log.current.Load())
		if got := len(slices.DeleteFunc(slices.Clone(hosts[:]), func(in bool) bool { return !in })); got != c.want || !hosts[2] || !hosts[7] || !hosts[2000] {
			t.Errorf("%d of %d hosts in %s, want %d with the port's and the callers", got, c.hosts, c.mode, c.want)
		}
	}
}

func TestAnUpdatedAtlasEqualsAFreshOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var kept atlas
		for range 3 {
			v, self := spread(model.HostID(rapid.IntRange(2, 3).Draw(t, "hosts"))), hostNumbered(1)
			s := &underlay.State{Uplink: underlay.Uplink{Ifindex: rapid.IntRange(1, 2).Draw(t, "uplink"), Address: self.Address}, NextHops: map[netip.Addr]encap.MAC{}}
			for id := range model.HostID(len(v.Hosts)) {
				if address, state := hostNumbered(1+id).Address, rapid.ByteMax(3).Draw(t, "next hop"); state > 1 {
					s.NextHops[address] = encap.MAC{2, state}
				} else if state == 1 {
					s.Unreachable = append(s.Unreachable, address)
				}
			}
			var fresh atlas
			kept.update(v, 1, self, uplinks{s}, nil)
			if fresh.update(v, 1, self, uplinks{s}, nil); len(fresh.ways) != len(v.Hosts)-1 || !reflect.DeepEqual(kept.ways, fresh.ways) {
				t.Fatal("they differ")
			}
		}
	})
}
