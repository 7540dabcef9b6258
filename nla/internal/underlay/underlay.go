// Package underlay follows the host's own network: its uplink, and the next hop
// to each peer. The datapath bypasses the kernel's routing, so it must be told.
package underlay

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
)

// State is the host's network at one moment. It never changes once it is shared.
type State struct {
	Uplink Uplink
	// Trouble says what is wrong with the uplink, which then keeps its last good address and MTU.
	Trouble error
	// NextHops has the MAC to send to, for each peer for which it is known.
	NextHops map[netip.Addr]encap.MAC
	// Unreachable has the peers with no route through the uplink, or whose next hop doesn't answer.
	Unreachable []netip.Addr
}

// An Uplink is the device that has the host's underlay address.
type Uplink struct {
	Ifindex int // 0 while there is no such device
	MAC     encap.MAC
	Address netip.Addr
	MTU     int
}

// A Monitor keeps a State current.
type Monitor struct {
	name    string
	changed chan struct{}
	links   chan struct{}
	addrs   chan struct{}
	wake    chan struct{}

	mu    sync.Mutex
	state *State
	peers []netip.Addr

	refreshing sync.Mutex // taken before mu
	// routes has each peer's next hop; the zero address if there is no route.
	routes map[netip.Addr]netip.Addr
}

// New returns a monitor of the named uplink, which must have an IPv4 address
// unless it last had one.
func New(name string, last Uplink) (*Monitor, error) {
	uplink, err := readUplink(name, last)
	if !uplink.Address.IsValid() {
		return nil, err
	}
	return &Monitor{
		name:    name,
		changed: make(chan struct{}, 1),
		links:   make(chan struct{}, 1),
		addrs:   make(chan struct{}, 1),
		wake:    make(chan struct{}, 1),
		state:   &State{Uplink: uplink, Trouble: err},
		routes:  map[netip.Addr]netip.Addr{},
	}, nil
}

// State returns the same pointer until something changes.
func (m *Monitor) State() *State {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state
}

// Changed has a value after the state has changed.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// LinksChanged has a value after any of the host's devices has come, gone or changed.
func (m *Monitor) LinksChanged() <-chan struct{} { return m.links }

// AddressesChanged has a value after any of the host's addresses has come or gone.
func (m *Monitor) AddressesChanged() <-chan struct{} { return m.addrs }

// SetPeers says, in order, to which addresses the next hops are wanted.
func (m *Monitor) SetPeers(peers []netip.Addr) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Equal(peers, m.peers) {
		m.peers = peers
		signal(m.wake)
	}
}

func (m *Monitor) publish(s *State) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.state
	if s.Uplink != old.Uplink || fmt.Sprint(s.Trouble) != fmt.Sprint(old.Trouble) ||
		!maps.Equal(s.NextHops, old.NextHops) || !slices.Equal(s.Unreachable, old.Unreachable) {
		m.state = s
		signal(m.changed)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// readUplink returns what is still true of last, even with an error.
func readUplink(name string, last Uplink) (Uplink, error) {
	link, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing || errors.Is(err, unix.ERANGE) {
		last.Ifindex = 0
		return last, fmt.Errorf("there is no device %q: --uplink must name the one that has this host's underlay address", name)
	} else if err != nil {
		return last, fmt.Errorf("reading uplink %s: %w", name, err)
	}
	attrs := link.Attrs()
	if attrs.EncapType != "ether" || len(attrs.HardwareAddr) != len(encap.MAC{}) {
		last.Ifindex = 0
		return last, fmt.Errorf("uplink %q is not an Ethernet device: name a NIC, a bond, a VLAN device or a bridge", name)
	}
	u := Uplink{Ifindex: attrs.Index, MAC: encap.MAC(attrs.HardwareAddr), Address: last.Address, MTU: attrs.MTU}

	addrs, err := Addresses(link)
	addrs = slices.DeleteFunc(addrs, netip.Addr.Is6)
	switch {
	case err != nil:
		return u, fmt.Errorf("reading the addresses of uplink %s: %w", name, err)
	case len(addrs) == 0:
		return u, fmt.Errorf("uplink %q has no IPv4 address: give it one, or name the bridge, bond or VLAN device that has it", name)
	case !slices.Contains(addrs, u.Address):
		u.Address = addrs[0]
	}
	if attrs.Flags&net.FlagUp == 0 || attrs.RawFlags&unix.IFF_LOWER_UP == 0 {
		return u, fmt.Errorf("uplink %q is down: set it up, and check its cable", name)
	}
	return u, nil
}

// Addresses returns a device's addresses of global scope, the primary ones first.
func Addresses(link netlink.Link) ([]netip.Addr, error) {
	all, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, err
	}
	var addrs []netip.Addr
	for _, a := range all {
		if a.Scope == unix.RT_SCOPE_UNIVERSE {
			addrs = append(addrs, toAddr(a.IP))
		}
	}
	return addrs, nil
}

func toAddr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}
