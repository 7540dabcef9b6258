package underlay

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"weft/encap"
)

// resolved has the states in which a neighbour's MAC is good for sending.
const resolved = netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE |
	netlink.NUD_PERMANENT | netlink.NUD_NOARP

// Prime finds the next hops that the kernel already knows.
func (m *Monitor) Prime(peers []netip.Addr) {
	m.SetPeers(peers)
	m.refresh(false)
}

// refresh reads the state afresh, and has the kernel look for the next hops
// that it lacks. With probe, it also has it check those that it has.
func (m *Monitor) refresh(probe bool) {
	m.refreshing.Lock()
	defer m.refreshing.Unlock()
	m.mu.Lock()
	last, peers := m.state, m.peers
	m.mu.Unlock()

	s := &State{NextHops: map[netip.Addr]encap.MAC{}}
	s.Uplink, s.Trouble = readUplink(m.name, last.Uplink)
	neighbours, err := readNeighbours(s.Uplink)
	if err != nil {
		signal(m.wake)
		return
	}

	asked := map[netip.Addr]bool{}
	for _, peer := range peers {
		hop, ok := m.routes[peer]
		if !ok {
			hop = nextHop(s.Uplink, peer)
			m.routes[peer] = hop
		}
		if !hop.IsValid() {
			// Network managers flush routes; the switch is most likely still there.
			if mac, ok := last.NextHops[peer]; ok {
				s.NextHops[peer] = mac
			}
			s.Unreachable = append(s.Unreachable, peer)
			continue
		}

		n, listed := neighbours[hop]
		if n.State&resolved != 0 && len(n.HardwareAddr) == len(encap.MAC{}) {
			s.NextHops[peer] = encap.MAC(n.HardwareAddr)
		} else if n.State == netlink.NUD_FAILED || wasUnreachable(last, peer) {
			s.Unreachable = append(s.Unreachable, peer)
		}
		if (probe || !listed) && !asked[hop] {
			asked[hop] = true
			ask(s.Uplink, hop, n, hop != peer)
		}
	}
	m.publish(s)
}

// wasUnreachable keeps a peer on the list while the kernel tries it again.
func wasUnreachable(last *State, peer netip.Addr) bool {
	_, found := slices.BinarySearchFunc(last.Unreachable, peer, netip.Addr.Compare)
	return found
}

func readNeighbours(u Uplink) (map[netip.Addr]netlink.Neigh, error) {
	neighbours := map[netip.Addr]netlink.Neigh{}
	if u.Ifindex == 0 {
		return neighbours, nil
	}
	list, err := netlink.NeighList(u.Ifindex, netlink.FAMILY_ALL)
	for _, n := range list {
		neighbours[toAddr(n.IP)] = n
	}
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		err = nil // the change that interrupted it is announced, too
	}
	return neighbours, err
}

// nextHop returns where the host would send a packet for peer, or the zero
// address if that is not through the uplink.
func nextHop(u Uplink, peer netip.Addr) netip.Addr {
	// Where there are routes through several devices, the second look finds the uplink's.
	for _, through := range []int{0, u.Ifindex} {
		routes, err := netlink.RouteGetWithOptions(peer.AsSlice(), &netlink.RouteGetOptions{SrcAddr: u.Address.AsSlice(), OifIndex: through})
		if err != nil || len(routes) == 0 || routes[0].LinkIndex != u.Ifindex {
			continue
		}
		if via, ok := routes[0].Via.(*netlink.Via); ok { // an IPv6 next hop (RFC 8950)
			return toAddr(via.Addr)
		}
		if routes[0].Gw != nil {
			return toAddr(routes[0].Gw)
		}
		if through == 0 { // told a device, the kernel takes any address to be on its link
			return peer
		}
	}
	return netip.Addr{}
}

// ask has the kernel resolve or confirm a neighbour, as traffic through its own
// stack would. Failures are left to the next round.
func ask(u Uplink, hop netip.Addr, n netlink.Neigh, gateway bool) {
	request := &netlink.Neigh{LinkIndex: u.Ifindex, IP: hop.AsSlice(), HardwareAddr: n.HardwareAddr}
	switch {
	case n.State&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) != 0, n.Flags&netlink.NTF_EXT_LEARNED != 0,
		n.FlagsExt&netlink.NTF_EXT_MANAGED != 0:
		return // someone else's entry
	case gateway && n.State&(netlink.NUD_REACHABLE|netlink.NUD_STALE) != 0:
		// Gateways are few, and all depends on them: don't wait for the entry to age.
		request.State, request.Flags = netlink.NUD_PROBE, n.Flags&netlink.NTF_ROUTER
	default:
		request.Flags, request.HardwareAddr = netlink.NTF_USE, make(net.HardwareAddr, len(encap.MAC{}))
	}
	_ = netlink.NeighSet(request)
}
