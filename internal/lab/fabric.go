package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// An UplinkKind is the kind of device that has a host's underlay address.
type UplinkKind string

// The kinds of uplink. All but the first are stacked on the host's NIC.
const (
	UplinkPlain  UplinkKind = "plain"
	UplinkBridge UplinkKind = "bridge"
	UplinkBond   UplinkKind = "bond"
	UplinkVLAN   UplinkKind = "vlan"
)

// NIC names a host's or a VM's network card. A switch's port has the name of
// the node that it leads to.
const NIC = "eth0"

const (
	uplinkVLAN    = 100
	managementNIC = "mgmt0"
)

// Uplink names the device that has each host's underlay address.
func (l *Lab) Uplink() string {
	return map[UplinkKind]string{UplinkPlain: NIC, UplinkBridge: "br0", UplinkBond: "bond0", UplinkVLAN: vlanDevice(NIC)}[l.state.Uplink]
}

func vlanDevice(parent string) string { return fmt.Sprintf("%s.%d", parent, uplinkVLAN) }

func (t Topology) isHost(node string) bool { return slices.Contains(t.Hosts, node) }

// port names node's end of its link to peer.
func (t Topology) port(node, peer string) string {
	if t.isHost(node) {
		return NIC
	}
	return peer
}

// link finds the link between two nodes, and returns -1 if there is none.
func (t Topology) link(a, b string) int {
	return slices.IndexFunc(t.Links, func(l Link) bool { return l == Link{a, b} || l == Link{b, a} })
}

// address returns node's address on its link to peer. Host n is 172.16.n.2,
// behind 172.16.n.1; or, bridged, 172.16.0.n.
func (t Topology) address(node, peer string) netip.Prefix {
	if t.Bridged {
		return prefix(172, 16, 0, byte(slices.Index(t.Hosts, node)+1), 24)
	}
	i := t.link(node, peer)
	var lower byte
	if t.Links[i].A == node {
		lower = 1
	}
	if host := byte(slices.Index(t.Hosts, t.Links[i].A) + 1); host != 0 {
		return prefix(172, 16, host, 1+lower, 24)
	}
	return prefix(172, 17, byte(i>>7), byte(i<<1)+lower, 31)
}

func prefix(a, b, c, d byte, bits int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{a, b, c, d}), bits)
}

// managementAddress returns host n's address; the server is number 0.
func managementAddress(n int) netip.Prefix { return prefix(192, 168, 0, byte(100+n), 24) }

func (l *Lab) buildFabric(ctx context.Context) error {
	t := l.state.Topology
	near := neighbours(t.Links)
	for _, name := range slices.Concat(t.Hosts, t.Switches) {
		n := &Node{Name: name, Kind: KindSwitch}
		if t.isHost(name) {
			n.Kind, n.Address = KindHost, t.address(name, near[name][0]).Addr()
		}
		if err := errors.Join(ctx.Err(), l.add(n)); err != nil {
			return err
		}
	}
	for _, link := range t.Links {
		if err := errors.Join(ctx.Err(), l.addCable(link)); err != nil {
			return err
		}
	}
	for i, n := range l.state.Nodes {
		err := n.Do(func() error {
			switch peers := near[n.Name]; {
			case n.Kind == KindHost:
				return l.setUpHost(t.address(n.Name, peers[0]))
			case t.Bridged:
				return errors.Join(addBridge("br0", l.config.MTU, peers...), sysctlIfPresent("net/bridge/bridge-nf-call-iptables=0"))
			default:
				return l.setUpRouter(n.Name, peers, i)
			}
		})
		if err != nil {
			return err
		}
	}
	return l.route(t.Links)
}

func (l *Lab) addCable(link Link) error {
	t, config := l.state.Topology, l.config
	err := l.node(link.B).Do(func() error {
		return addVeth(t.port(link.B, link.A), l.node(link.A), t.port(link.A, link.B), config.MTU)
	})
	if err != nil || !config.Wire {
		return err
	}
	return l.atBothEnds(link, func(port string) error { return setWireMode(port, port == NIC) })
}

func (l *Lab) atBothEnds(link Link, f func(port string) error) error {
	t := l.state.Topology
	return errors.Join(
		l.node(link.A).Do(func() error { return f(t.port(link.A, link.B)) }),
		l.node(link.B).Do(func() error { return f(t.port(link.B, link.A)) }),
	)
}

func (l *Lab) setUpHost(address netip.Prefix) error {
	var err error
	switch mtu := l.config.MTU; l.state.Uplink {
	case UplinkBridge:
		err = addBridge(l.Uplink(), mtu, NIC)
	case UplinkBond:
		bond := netlink.NewLinkBond(attrs(l.Uplink(), mtu))
		bond.Mode = netlink.BOND_MODE_ACTIVE_BACKUP
		if err = addDevice(bond); err == nil {
			err = enslave(bond, NIC)
		}
	case UplinkVLAN:
		err = addVLAN(NIC)
	}
	if err != nil {
		return err
	}
	return setUp(l.Uplink(), address)
}

func addVLAN(parent string) error {
	return withDevice(parent, func(dev netlink.Link) error {
		vlan := &netlink.Vlan{LinkAttrs: attrs(vlanDevice(parent), dev.Attrs().MTU), VlanId: uplinkVLAN}
		vlan.ParentIndex = dev.Attrs().Index
		return errors.Join(netlink.LinkSetUp(dev), addDevice(vlan))
	})
}

func (l *Lab) setUpRouter(name string, peers []string, seed int) error {
	t := l.state.Topology
	for _, peer := range peers {
		device := peer
		if t.isHost(peer) && l.state.Uplink == UplinkVLAN {
			if err := addVLAN(peer); err != nil {
				return err
			}
			device = vlanDevice(peer)
		}
		if err := setUp(device, t.address(name, peer)); err != nil {
			return err
		}
	}
	return errors.Join(
		// The usual policy, 1, would not read the headers: it reuses the hash
		// of the sender's socket, which crosses a veth with the packet.
		sysctl("net/ipv4/ip_forward=1", "net/ipv4/fib_multipath_hash_policy=3", "net/ipv4/fib_multipath_hash_fields=0x37"),
		// With one seed, each tier repeats the choice of the tier below, and
		// some paths carry nothing. Linux has the setting since 6.11.
		sysctlIfPresent(fmt.Sprintf("net/ipv4/fib_multipath_hash_seed=%d", seed)),
	)
}

// buildManagement joins the hosts to the server apart from the fabric, so that
// cutting a link leaves the control traffic alone.
func (l *Lab) buildManagement() error {
	server := &Node{Name: "server", Kind: KindServer}
	if err := l.add(server); err != nil {
		return err
	}
	return server.Do(func() error {
		for i, host := range l.Nodes(KindHost) {
			if err := addVeth(host.Name, host, managementNIC, 0); err != nil {
				return err
			}
			if err := host.Do(func() error { return setUp(managementNIC, managementAddress(i+1)) }); err != nil {
				return err
			}
		}
		return errors.Join(addBridge(managementNIC, 0, l.state.Topology.Hosts...), setUp(managementNIC, managementAddress(0)))
	})
}
