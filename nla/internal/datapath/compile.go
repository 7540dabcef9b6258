package datapath

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/outside"
)

// segmentBroadcasts is how many ports' broadcast limit a whole real segment has.
const segmentBroadcasts = 10

// contents is what the agent's tables should hold; the headers in bpf describe each.
type contents struct {
	devices   map[uint32]uint32
	ports     map[uint32]bpfPort
	places    map[bpfMacKey]bpfListing
	owners    map[bpfIpKey]bpfOwner
	networks  map[uint32]bpfMembers
	audiences map[bpfIpKey]bpfMembers
	senders   map[uint32]uint32
	hosts     map[uint32]bpfEnds
	routes    map[uint32]packedRoute
	ways      map[bpfPrefix]bpfWay
	remotes   map[bpfPrefix]bpfRemote
	services  map[bpfService]uint32
	mappings  map[bpfAddressKey]bpfMapping
	entrances map[bpfIp]bpfMapping
	forbidden map[bpfPrefix]uint32
	stations  map[bpfLeg]bpfStation
	numbers   map[uint32]bpfNumbered
	treePath  map[uint32]bpfPath
}

// A program is all that follows from a state.
type program struct {
	contents
	exits    []outside.Exit
	queues   map[queue]model.Rate
	tracked  map[holder]Slot // the ports whose connections are tracked
	policies policies
	wished   map[Audience]bool
}

// A network is one of the view's, with what the compiler finds out about it.
type network struct {
	model.Network
	domain  *domain
	ports   []placed
	rest    model.Summary // of a network that the view has only in part
	members bpfMembers
}

// A placed port has a place in the tables.
type placed struct {
	model.Port
	place bpfPlace
}

// A domain is the networks that one router connects.
type domain struct {
	model.Router
	id       uint32 // its lowest VNI
	networks []*network
	used     bool // by a device here
	partial  bool // the view has only part of one of them
}

// compile works out the tables for a state. It takes from earlier the policies that still hold.
func compile(s State, earlier policies) program {
	ports, hosts := len(s.View.Ports), len(s.View.Hosts)
	c := program{
		contents: contents{
			devices: map[uint32]uint32{}, ports: map[uint32]bpfPort{}, places: make(map[bpfMacKey]bpfListing, ports),
			owners: make(map[bpfIpKey]bpfOwner, 2*ports), networks: map[uint32]bpfMembers{}, audiences: map[bpfIpKey]bpfMembers{},
			senders: make(map[uint32]uint32, hosts), hosts: make(map[uint32]bpfEnds, hosts), routes: make(map[uint32]packedRoute, len(s.Routes)),
			ways: map[bpfPrefix]bpfWay{}, remotes: map[bpfPrefix]bpfRemote{}, services: map[bpfService]uint32{},
			mappings: map[bpfAddressKey]bpfMapping{}, entrances: map[bpfIp]bpfMapping{}, forbidden: map[bpfPrefix]uint32{},
			stations: map[bpfLeg]bpfStation{}, numbers: map[uint32]bpfNumbered{}, treePath: map[uint32]bpfPath{},
		},
		queues: map[queue]model.Rate{}, tracked: map[holder]Slot{}, policies: policies{}, wished: map[Audience]bool{},
	}
	c.addHosts(s)
	networks := survey(s)
	for _, n := range networks {
		c.addNetwork(n)
		c.addAudiences(s, n)
		c.addNumbers(s, n)
	}
	for _, g := range s.Guests {
		var entry bpfPort
		if p, ok := s.View.Ports[g.Port]; ok && (p.Binding.HostID == s.Self || g.Incoming) {
			entry = c.addGuest(s, networks[g.Port.Network()], p, g, earlier)
		}
		c.addDevice(g.Slot, g.Ifindex, entry)
	}
	for _, segment := range s.Segments {
		entry := c.entryIn(s, networks[segment.Network])
		entry.BroadcastInterval /= segmentBroadcasts
		entry.set(bpfPortFlagPORT_PHYSICAL, true)
		c.addDevice(segment.Slot, segment.Ifindex, entry)
	}
	c.shareConnections()
	if len(c.exits) > 0 {
		slices.SortFunc(c.exits, func(a, b outside.Exit) int { return a.Address.Compare(b.Address) })
		c.addForbidden(s)
	}
	return c
}

func (c *program) addHosts(s State) {
	for _, h := range s.View.Hosts {
		if h.ID != s.Self && h.Address.Is4() {
			for _, address := range h.Addresses() {
				c.senders[wireAddr(address)] = uint32(h.ID)
			}
			c.hosts[uint32(h.ID)] = bpfEnds{Local: wireAddr(s.Uplink.Address), Remote: wireAddr(h.Address)}
		}
	}
	for id, r := range s.Routes {
		c.routes[uint32(id)] = r.entry
		for leg, path := range r.legs {
			c.stations[leg] = bpfStation{Host: uint16(id), Path: path}
		}
	}
}

// survey finds each network's router, and where its ports are.
func survey(s State) map[model.NetworkName]*network {
	networks, domains := map[model.NetworkName]*network{}, map[model.RouterName]*domain{}
	routers := s.View.RoutersByNetwork()
	for name, n := range s.View.Networks {
		r := routers[name]
		d := domains[r.Name]
		if d == nil || r.Name == "" {
			d = &domain{Router: r, id: uint32(n.VNI)}
			domains[r.Name] = d
		}
		networks[name] = &network{Network: n, domain: d}
		d.id, d.networks = min(d.id, uint32(n.VNI)), append(d.networks, networks[name])

		m := &networks[name].members
		if n.Managed() {
			m.Managed = 1
		}
		if !n.Managed() || n.Physical.Interface != "" {
			m.Open = 1
		}
		for _, host := range n.Physical.Hosts {
			m.addPeers(s.Self, s.View.Hosts[host].ID)
		}
		if rest, partial := s.View.Partial[name]; partial {
			networks[name].rest, d.partial = rest, true
			m.addPeers(s.Self, rest.Hosts...)
			if rest.Unchecked || (model.Port{}).SourceCheckIn(n) != model.SourceCheckEnforce {
				m.Open = 1
			}
		}
	}
	for _, segment := range s.Segments {
		m := &networks[segment.Network].members
		m.Physical = uint16(segment.Slot)
		m.add(bpfPlace{Slot: m.Physical})
	}

	guests, departed := map[model.PortName]Guest{}, map[model.PortName]bool{}
	for _, g := range s.Guests {
		guests[g.Port] = g
	}
	for _, port := range s.Departed {
		departed[port] = true
	}
	sizes := map[model.NetworkName]int{}
	for name := range s.View.Ports {
		sizes[name.Network()]++
	}
	for name, size := range sizes {
		networks[name].ports = make([]placed, 0, size)
	}
	for _, p := range s.View.Ports {
		n, g := networks[p.Name.Network()], guests[p.Name]
		place := bpfPlace{Host: uint16(p.Binding.HostID)}
		if p.Binding.HostID == s.Self {
			place = bpfPlace{Slot: uint16(g.Slot)}
		}
		n.members.add(place)
		if p.SourceCheckIn(n.Network) != model.SourceCheckEnforce {
			n.members.Open = 1
		}
		if g.Incoming {
			place.Slot = uint16(g.Slot)
		} else if place.Host != 0 && departed[p.Name] {
			place.Slot = uint16(bpfLimitDEPARTED)
		}
		n.ports = append(n.ports, placed{p, place})
	}
	return networks
}

func (c *program) addNetwork(n *network) {
	c.networks[uint32(n.VNI)] = n.members
	own := func(ip netip.Addr, mac encap.MAC, reply bpfReply) {
		c.owners[n.key(ip)] = bpfOwner{Mac: bpfMac{Bytes: mac}, Reply: uint16(reply)}
	}
	for _, p := range n.ports {
		running := p.place != bpfPlace{}
		if !running && n.Physical.Interface != "" {
			continue // its machine may still be on the real segment
		}
		c.places[bpfMacKey{Vni: uint32(n.VNI), Mac: bpfMac{Bytes: p.MAC}}] = bpfListing{Place: p.place, Number: numberOf(p.Port, model.HostID(p.place.Host))}
		if !n.Managed() {
			continue
		}
		reply, linkLocalReply := bpfReplyREPLY_WEFT, bpfReplyREPLY_WEFT
		if !running {
			reply, linkLocalReply = bpfReplyREPLY_NOBODY, bpfReplyREPLY_NOBODY
		} else if p.SourceCheckIn(n.Network) != model.SourceCheckEnforce {
			linkLocalReply = bpfReplyREPLY_GUEST
		}
		own(model.LinkLocal(p.MAC), p.MAC, linkLocalReply)
		for _, ip := range p.IPs {
			own(ip, p.MAC, reply)
		}
		for _, ip := range p.AllowedAddresses {
			own(ip, encap.MAC{}, bpfReplyREPLY_SHARED)
		}
	}
	for _, ip := range n.gateways() {
		own(ip, model.GatewayMAC, bpfReplyREPLY_GATEWAY)
	}
}

func (n *network) key(ip netip.Addr) bpfIpKey { return bpfIpKey{Vni: uint32(n.VNI), Ip: ipOf(ip)} }

// entryIn returns what all ports of a network have in common.
func (c *program) entryIn(s State, n *network) bpfPort {
	entry := bpfPort{
		Vni:               uint32(n.VNI),
		Mtu:               uint16(min(n.MTU, s.MaxMTU())),
		Dscp:              uint16(s.View.Tenants[n.Name.Tenant()].DSCP),
		BroadcastInterval: uint32(time.Second / time.Duration(cmp.Or(n.BroadcastLimit, model.DefaultBroadcastLimit))),
	}
	entry.WrappedMtu = uint16(min(int(entry.Mtu), s.MaxMTU()-max(0, encap.Overhead-s.Overhead)))
	entry.set(bpfPortFlagPORT_TIGHT, entry.WrappedMtu < entry.Mtu)
	entry.set(bpfPortFlagPORT_MANAGED, n.Managed())
	entry.set(bpfPortFlagPORT_OPEN, n.members.Open != 0)
	entry.set(bpfPortFlagPORT_PARTIAL, n.domain.partial)
	if n.HasGateway(n.domain.Router) {
		entry.Router = n.domain.id
		c.addWays(n.domain)
	}
	return entry
}

func (c *program) addGuest(s State, n *network, p model.Port, g Guest, earlier policies) bpfPort {
	entry := c.entryIn(s, n)
	entry.Mac.Bytes, entry.Number = p.MAC, numberOf(p, s.Self)
	for _, ip := range slices.Backward(p.IPs) {
		if ip.Is4() {
			entry.Ip4 = ipOf(ip)
		} else {
			entry.Ip6 = ipOf(ip)
		}
	}
	groups := p.GroupsIn(n.Network)
	entry.set(bpfPortFlagPORT_CHECKED, p.SourceCheckIn(n.Network) != model.SourceCheckOff)
	entry.set(bpfPortFlagPORT_ENFORCED, p.SourceCheckIn(n.Network) == model.SourceCheckEnforce)
	entry.set(bpfPortFlagPORT_AWAITED, g.Incoming)
	entry.set(bpfPortFlagPORT_SERVED, n.Managed() && !n.NoDHCP)
	entry.set(bpfPortFlagPORT_SERVES, n.domain.relaysTo(p))
	entry.set(bpfPortFlagPORT_FILTERED, len(groups) > 0)
	entry.set(bpfPortFlagPORT_LIMITED_IN, p.RateLimit.In != 0)
	entry.set(bpfPortFlagPORT_LIMITED_OUT, p.RateLimit.Out != 0)

	if len(groups) > 0 {
		policy := c.addPolicy(s.View, n, groups, earlier)
		entry.Policy = policy.entry
		entry.set(bpfPortFlagPORT_CURIOUS, n.domain.partial && len(policy.members) > 0)
	}
	if leaves := c.addMappings(s, n, p, g.Slot); leaves || len(groups) > 0 {
		c.tracked[holder{entry.Vni, entry.Mac}] = g.Slot
		entry.NatLimit = int32(cmp.Or(n.domain.NATLimit, model.DefaultNATLimit))
	}
	for q, rate := range map[queue]model.Rate{inward(g.Slot): p.RateLimit.In, outward(g.Slot): p.RateLimit.Out} {
		if rate != 0 {
			c.queues[q] = rate
		}
	}
	return entry
}

func (c *program) addDevice(slot Slot, ifindex int, entry bpfPort) {
	entry.Ifindex, entry.Slot = uint32(ifindex), uint16(slot)
	c.ports[uint32(slot)] = entry
	c.devices[uint32(ifindex)] = uint32(slot)
}

func (p *bpfPort) set(f bpfPortFlag, on bool) {
	if on {
		p.Flags |= uint16(f)
	}
}

// add leaves out 0, which is neither a guest's slot nor a host, and a departed guest's slot.
func (m *bpfMembers) add(p bpfPlace) {
	if p.Slot != 0 && p.Slot != uint16(bpfLimitDEPARTED) {
		m.Slots[p.Slot/64] |= 1 << (p.Slot % 64)
	}
	if p.Host != 0 {
		m.Hosts[p.Host/64] |= 1 << (p.Host % 64)
	}
}

func (m *bpfMembers) addPeers(self model.HostID, hosts ...model.HostID) {
	for _, id := range hosts {
		if id != self {
			m.add(bpfPlace{Host: uint16(id)})
		}
	}
}

func (m *bpfMembers) has(p bpfPlace) bool {
	return m.Slots[p.Slot/64]&(1<<(p.Slot%64)) != 0 || m.Hosts[p.Host/64]&(1<<(p.Host%64)) != 0
}

func ipOf(a netip.Addr) bpfIp { return bpfIp{Bytes: a.As16()} }

// wireAddr and wirePort return numbers that lie in memory as they do in a packet.
func wireAddr(a netip.Addr) uint32 { return binary.NativeEndian.Uint32(a.AsSlice()) }

func wirePort(p uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(p >> 8), byte(p)}) }
