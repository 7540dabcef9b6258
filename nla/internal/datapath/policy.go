package datapath

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"weft/internal/model"
)

// A policy is a set of security groups in the kernel's form, and what it was made from.
//
// Each prefix that a rule names leads to the set of services that the rules for
// just that prefix allow; see bpf/rules.h. A set is named by its content, so it
// never changes: a prefix goes from one to another in a single write.
type policy struct {
	groups  []model.SecurityGroup
	members map[model.GroupName][]netip.Addr

	entry    bpfPolicy
	remotes  map[bpfPrefix]bpfRemote
	services map[bpfService]uint32
}

// policies are by name. Ports that have the same groups and network share one.
type policies map[string]*policy

var anywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

func (c *program) addPolicy(view *model.View, n *network, names []model.GroupName, earlier policies) *policy {
	names = slices.Sorted(slices.Values(names))
	name := fmt.Sprint(n.VNI, names)
	if p := c.policies[name]; p != nil {
		return p
	}

	p := newPolicy(view, n, names)
	if old := earlier[name]; old != nil && old.sameSource(p) {
		p = old
	} else {
		p.compile(name)
	}
	c.policies[name] = p
	maps.Copy(c.remotes, p.remotes)
	maps.Copy(c.services, p.services)
	return p
}

// newPolicy gathers what a policy is made from.
func newPolicy(view *model.View, n *network, names []model.GroupName) *policy {
	p := &policy{members: map[model.GroupName][]netip.Addr{}}
	for _, name := range names {
		g := view.Groups[name]
		p.groups = append(p.groups, g)
		for _, rules := range [][]model.Rule{g.Ingress, g.Egress} {
			for i := range rules {
				for _, other := range rules[i].Groups {
					p.members[other] = nil
				}
			}
		}
	}
	n.findMembers(p.members)
	return p
}

// findMembers fills in each group's addresses, as a network's ports see them.
// Beyond its router, or for a link-local one beyond the network, the same address may be another's.
func (n *network) findMembers(members map[model.GroupName][]netip.Addr) {
	if len(members) == 0 {
		return
	}
	for _, other := range n.domain.networks {
		for _, p := range other.ports {
			for _, group := range p.GroupsIn(other.Network) {
				list, wanted := members[group]
				if !wanted {
					continue
				}
				if other == n && n.Managed() {
					list = append(list, model.LinkLocal(p.MAC))
				}
				members[group] = append(append(list, p.IPs...), p.AllowedAddresses...)
			}
		}
	}
	for _, list := range members {
		slices.SortFunc(list, netip.Addr.Compare)
	}
}

// sameSource goes by where the rules lie: a view never changes, and the next one shares what it can.
func (p *policy) sameSource(q *policy) bool {
	same := func(a, b []model.Rule) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }
	return maps.EqualFunc(p.members, q.members, slices.Equal) && slices.EqualFunc(p.groups, q.groups, func(a, b model.SecurityGroup) bool {
		return a.Name == b.Name && same(a.Ingress, b.Ingress) && same(a.Egress, b.Egress)
	})
}

func (p *policy) compile(name string) {
	p.remotes, p.services = map[bpfPrefix]bpfRemote{}, map[bpfService]uint32{}
	var ingress, egress []model.Rule
	missing := false
	for _, g := range p.groups {
		ingress, egress, missing = append(ingress, g.Ingress...), append(egress, g.Egress...), missing || g.Name == ""
	}
	p.entry.Ingress = p.add("ingress", name, ingress)
	if len(egress) > 0 || missing {
		p.entry.Egress = p.add("egress", name, egress)
	}
}

// add adds one direction's rules. The revision is a sum of hashes of all that is
// allowed, so it is the same on every host, and under every name.
func (p *policy) add(direction, name string, rules []model.Rule) bpfSet {
	set := setNamed([]byte(direction + name))
	allowed := map[netip.Prefix][]service{}
	for _, r := range rules {
		services := servicesOf(r)
		for _, prefix := range p.prefixesOf(r) {
			allowed[prefix] = append(allowed[prefix], services...)
		}
	}
	p.entry.Revision += setNamed([]byte(direction)).Words[0]
	for prefix, services := range allowed {
		slices.SortFunc(services, func(a, b service) int { return bytes.Compare(a[:], b[:]) })
		services = slices.Compact(services)
		var content []byte
		for _, s := range services {
			content = append(content, s[:]...)
		}
		key, id := prefixIn(set, prefix), setNamed(content)
		p.remotes[key] = bpfRemote{Services: id, Bits: key.Bits}
		for _, s := range services {
			p.services[bpfService{Bits: setBits + uint32(s[0]), Set: id, Proto: s[1], Port: [2]uint8{s[2], s[3]}}] = 1
		}
		p.entry.Revision += setNamed(append(prefix.AppendTo([]byte(direction)), content...)).Words[0]
	}
	return set
}

func (p *policy) prefixesOf(r model.Rule) []netip.Prefix {
	if len(r.Prefixes)+len(r.Groups) == 0 {
		return anywhere
	}
	prefixes := slices.Clip(r.Prefixes)
	for _, group := range r.Groups {
		for _, member := range p.members[group] {
			prefixes = append(prefixes, model.PrefixOf(member))
		}
	}
	return prefixes
}

// A service is a prefix of a protocol and a port: its length in bits, and then those three bytes.
type service [4]byte

func servicesOf(r model.Rule) (services []service) {
	const protocolBits, portBits = 8, 16
	if r.Protocol == model.ProtocolAny {
		return []service{{}}
	}
	if len(r.Ports) == 0 {
		return []service{{protocolBits, byte(r.Protocol)}}
	}
	for _, ports := range r.Ports {
		for at, last := uint(ports.First), uint(ports.Last); at <= last; {
			// The largest aligned block that starts here, and ends in the range.
			free := min(bits.TrailingZeros(cmp.Or(at, 1<<portBits)), bits.Len(last-at+1)-1)
			services = append(services, service{byte(protocolBits + portBits - free), byte(r.Protocol), byte(at >> 8), byte(at)})
			at += 1 << free
		}
	}
	return services
}

func setNamed(name []byte) bpfSet {
	sum := sha256.Sum256(name)
	return bpfSet{Words: [2]uint32{binary.BigEndian.Uint32(sum[:]), binary.BigEndian.Uint32(sum[4:])}}
}
