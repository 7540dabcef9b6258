package state

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
)

// plainPorts is the slow and obvious way to keep the three records.
type plainPorts struct {
	ports, placed map[model.PortName]model.Port
	numbers       map[model.PortName][]model.PortNumber
	versions      map[model.PortName]int64
}

func (p plainPorts) clone() plainPorts {
	return plainPorts{maps.Clone(p.ports), maps.Clone(p.placed), maps.Clone(p.numbers), maps.Clone(p.versions)}
}

var (
	someNetworks = []string{"a/b", "a/b-c", "a-b/c"}
	someHosts    = []model.HostName{"h", "h1"}
)

// edit changes one record. There are ports enough for the trees to have several nodes.
func (p plainPorts) edit(t *rapid.T, revision int64) Edit {
	i, n := rapid.IntRange(0, 39).Draw(t, "port"), rapid.IntRange(0, 2).Draw(t, "network")
	name := model.PortName(fmt.Sprint(someNetworks[n], "/p", i))
	host := rapid.IntRange(0, 1).Draw(t, "host")
	switch variant := rapid.IntRange(0, 5).Draw(t, "variant"); rapid.IntRange(0, 9).Draw(t, "edit") {
	case 0, 1, 2:
		v4, v6 := netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), netip.AddrFrom16([16]byte{0: 0xfd, 15: byte(i)})
		port := model.Port{Name: name, MAC: encap.MAC{2, byte(variant), byte(i)}, Automatic: host == 1}
		port.IPs = [][]netip.Addr{nil, {v4}, {v6}, {v4, v6}, {v6, v4}, {v4}}[variant]
		if variant == 5 {
			port.RateLimit.In = 1e6
		}
		p.ports[name], p.versions[name] = port, revision
		return PutPort(port)
	case 3, 4, 5:
		at := model.Port{Binding: model.Binding{Host: someHosts[host], HostID: model.HostID(host + 1), Epoch: 1, Generation: uint64(revision)}}
		switch variant {
		case 4:
			at.Multicast = []netip.Addr{model.AllMulticast}
		case 5:
			at.Binding = model.Binding{Generation: 1, IdleSince: revision}
		}
		p.placed[name] = at
		return PutBinding(name, at.Binding, at.Multicast...)
	case 6:
		p.numbers[name] = []model.PortNumber{{Host: model.HostID(host + 1), Number: uint16(1 + 3*i + n), Since: revision}}
		return PutNumbers(name, p.numbers[name])
	case 7:
		delete(p.ports, name)
		delete(p.versions, name)
		return Delete(KindPort, name)
	case 8:
		delete(p.placed, name)
		return Delete(KindBinding, name)
	}
	delete(p.numbers, name)
	return PutNumbers(name, nil)
}

func (p plainPorts) check(t *rapid.T, s *State) {
	same := func(what string, got, want any) {
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("%s: got %v, want %v", what, got, want)
		}
	}
	var all []model.Port
	claims := 0
	for _, name := range slices.Sorted(maps.Keys(p.ports)) {
		want := p.ports[name]
		want.Binding, want.Multicast, want.Numbers = p.placed[name].Binding, p.placed[name].Multicast, p.numbers[name]
		all = append(all, want)
		same("version", s.PortVersion(name), p.versions[name])
		for _, c := range claimsOf(want) {
			owner, _ := s.Owner(c)
			same("owner", owner, name)
			claims++
		}
	}
	same("claims", s.claims.owners.Len(), claims)
	same("count", s.PortCount(), len(all))
	for _, path := range []string{"", "a", "a/b", "a/b/p1"} {
		for _, after := range []model.PortName{"", "a/b/p1", "a/b-c/p2"} {
			var want []model.Port
			for _, port := range all {
				if port.Name > after && (path == "" || strings.HasPrefix(string(port.Name)+"/", path+"/")) {
					want = append(want, port)
				}
			}
			same("ports of "+path, slices.Collect(s.PortsFrom(path, after)), want)
		}
	}
	for _, host := range someHosts {
		var want []model.PortName
		for _, name := range slices.Sorted(maps.Keys(p.placed)) {
			if p.placed[name].Binding.Host == host {
				want = append(want, name)
			}
		}
		same("guests", slices.Collect(s.BoundTo(host)), want)
		same("count of guests", s.BoundCount(host), len(want))
	}
	for name, numbers := range p.numbers {
		holder, _ := s.NumberHolder(numbers[0].Host, numbers[0].Number)
		same("holder", holder, name)
		same("numbers", s.Numbers(name), numbers)
	}
	same("holders", s.numbers.holders.Len(), len(p.numbers))
	used := map[model.PortName]bool{}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(p.ports)), slices.Collect(maps.Keys(p.placed)), slices.Collect(maps.Keys(p.numbers))) {
		used[name] = true
	}
	same("entries", s.ports.entries.Len(), len(used))
}

// Each state is checked after its successors, and a rival's, have been made from it.
func TestPortsMatchPlainMaps(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		states := []*State{{}}
		plains := []plainPorts{{map[model.PortName]model.Port{}, map[model.PortName]model.Port{}, map[model.PortName][]model.PortNumber{}, map[model.PortName]int64{}}}
		for revision := range int64(6) {
			from := max(0, len(states)-rapid.IntRange(1, 2).Draw(t, "back"))
			s, plain := states[from].Clone(), plains[from].clone()
			for range 20 * rapid.IntRange(1, 6).Draw(t, "edits") {
				if err := s.Apply(plain.edit(t, revision+1), revision+1); err != nil {
					t.Fatal(err)
				}
			}
			states, plains = append(states, s), append(plains, plain)
		}
		for i, s := range states {
			plains[i].check(t, s)
		}
	})
}
