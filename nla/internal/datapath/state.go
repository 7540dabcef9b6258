package datapath

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"time"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
)

// A Slot numbers a guest's device in the kernel's tables, from 1 to Slots-1.
// Frames on their way to the agent carry it, so a slot should rest between uses.
type Slot uint16

const (
	// Slots is one more than the highest Slot.
	Slots = int(bpfLimitSLOTS)
	// UplinkSlot stands for all that belongs to no guest.
	UplinkSlot Slot = 0
)

// State is all that decides what the datapath does.
type State struct {
	View   *model.View
	Self   model.HostID
	Uplink Uplink
	Second Uplink // zero if there is none
	// Overhead is the fabric's, and Inbound too.
	Overhead int
	Inbound  fabric.Inbound
	// Routes has the paths to each host that shares a network with this one.
	Routes map[model.HostID]*Route
	Guests []Guest
	// Departed has the ports whose guests were here. Frames for them are relayed.
	Departed []model.PortName
	// Ceded has the indexes of former guests' devices that now have another use, and so stay up.
	Ceded []int
}

// An Uplink is the device that has the host's underlay address.
type Uplink struct {
	Ifindex int // 0 while it is missing
	Address netip.Addr
	MTU     int
}

// carries returns the largest packet that a guest of network n can send from this host.
func (s State) carries(n model.Network) int {
	return min(n.MTU, min(s.Uplink.MTU, cmp.Or(s.Second.MTU, s.Uplink.MTU))-s.Overhead)
}

// A Guest is a device that was attached to a port. Unless the port is bound to
// this host, or the guest is incoming, all its frames are dropped.
type Guest struct {
	Slot    Slot
	Ifindex int
	Port    model.PortName
	// Incoming says that the guest is migrating here.
	Incoming bool
}

// contents is what the agent's tables should hold; bpf/tables.h describes each.
type contents struct {
	devices  map[uint32]uint32
	ports    map[uint32]bpfPort
	places   map[bpfMacKey]bpfPlace
	owners   map[bpfIpKey]bpfOwner
	networks map[uint32]bpfMembers
	senders  map[uint32]uint32
	hosts    map[uint32]bpfEnds
	routes   map[uint32]bpfRoute
}

// compile works out the tables for a state.
func compile(s State) contents {
	c := contents{
		devices:  map[uint32]uint32{},
		ports:    map[uint32]bpfPort{},
		places:   map[bpfMacKey]bpfPlace{},
		owners:   map[bpfIpKey]bpfOwner{},
		networks: map[uint32]bpfMembers{},
		senders:  map[uint32]uint32{},
		hosts:    map[uint32]bpfEnds{},
		routes:   map[uint32]bpfRoute{},
	}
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
	}

	guests, departed := map[model.PortName]Guest{}, map[model.PortName]bool{}
	for _, g := range s.Guests {
		guests[g.Port] = g
	}
	for _, port := range s.Departed {
		departed[port] = true
	}
	members := map[model.NetworkName]*bpfMembers{}
	for name := range s.View.Networks {
		members[name] = &bpfMembers{}
	}
	for _, p := range s.View.Ports {
		n, m := s.View.Networks[p.Name.Network()], members[p.Name.Network()]
		var place bpfPlace
		if p.Binding.HostID == s.Self {
			place.Slot = uint16(guests[p.Name].Slot)
		} else {
			place.Host = uint16(p.Binding.HostID)
		}
		setBit(m.Slots[:], place.Slot)
		setBit(m.Hosts[:], place.Host)
		if !n.Managed() || p.SourceCheckIn(n) != model.SourceCheckEnforce {
			m.Open = 1
		}
		if g := guests[p.Name]; g.Incoming {
			place.Slot = uint16(g.Slot)
		} else if place.Host != 0 && departed[p.Name] {
			place.Slot = uint16(bpfLimitDEPARTED)
		}
		c.places[bpfMacKey{Vni: uint32(n.VNI), Mac: bpfMac{Bytes: p.MAC}}] = place
		if n.Managed() {
			c.addOwners(n, p, place != bpfPlace{})
		}
	}
	for name, m := range members {
		c.networks[uint32(s.View.Networks[name].VNI)] = *m
	}

	for _, g := range s.Guests {
		var entry bpfPort
		if p, ok := s.View.Ports[g.Port]; ok && (p.Binding.HostID == s.Self || g.Incoming) {
			n := s.View.Networks[g.Port.Network()]
			entry = portEntry(n, p, members[n.Name].Open != 0)
			entry.Mtu = uint16(s.carries(n))
			if g.Incoming {
				entry.Flags |= uint16(bpfPortFlagPORT_AWAITED)
			}
		}
		entry.Ifindex, entry.Slot = uint32(g.Ifindex), uint16(g.Slot)
		c.ports[uint32(g.Slot)] = entry
		c.devices[uint32(g.Ifindex)] = uint32(g.Slot)
	}
	return c
}

func (c contents) addOwners(n model.Network, p model.Port, running bool) {
	add := func(ip netip.Addr, reply bpfReply) {
		if !running {
			reply = bpfReplyREPLY_NOBODY
		}
		key := bpfIpKey{Vni: uint32(n.VNI), Ip: bpfIp{Bytes: ip.As16()}}
		c.owners[key] = bpfOwner{Mac: bpfMac{Bytes: p.MAC}, Reply: uint16(reply)}
	}
	for _, ip := range p.IPs {
		add(ip, bpfReplyREPLY_WEFT)
	}
	if p.SourceCheckIn(n) == model.SourceCheckEnforce {
		add(linkLocal(p.MAC), bpfReplyREPLY_WEFT)
	} else {
		add(linkLocal(p.MAC), bpfReplyREPLY_GUEST)
	}
}

func portEntry(n model.Network, p model.Port, open bool) bpfPort {
	entry := bpfPort{
		Vni:               uint32(n.VNI),
		Mac:               bpfMac{Bytes: p.MAC},
		BroadcastInterval: uint32(time.Second / time.Duration(cmp.Or(n.BroadcastLimit, model.DefaultBroadcastLimit))),
	}
	for _, ip := range p.IPs {
		first := &entry.Ip6
		if ip.Is4() {
			first = &entry.Ip4
		}
		if *first == (bpfIp{}) {
			first.Bytes = ip.As16()
		}
	}
	flag := func(f bpfPortFlag, on bool) {
		if on {
			entry.Flags |= uint16(f)
		}
	}
	flag(bpfPortFlagPORT_MANAGED, n.Managed())
	flag(bpfPortFlagPORT_OPEN, open)
	flag(bpfPortFlagPORT_CHECKED, p.SourceCheckIn(n) != model.SourceCheckOff)
	flag(bpfPortFlagPORT_ENFORCED, p.SourceCheckIn(n) == model.SourceCheckEnforce)
	return entry
}

// linkLocal returns the IPv6 address that follows from a MAC (RFC 4291, appendix A).
func linkLocal(m encap.MAC) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
}

// setBit leaves out 0, which is neither a guest's slot nor a host.
func setBit(words []uint64, bit uint16) {
	if bit != 0 {
		words[bit/64] |= 1 << (bit % 64)
	}
}

func hasBit(words []uint64, bit uint16) bool { return words[bit/64]&(1<<(bit%64)) != 0 }

// wireAddr and wirePort return numbers that lie in memory as they do in a packet.
func wireAddr(a netip.Addr) uint32 { return binary.NativeEndian.Uint32(a.AsSlice()) }

func wirePort(p uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(p >> 8), byte(p)}) }
