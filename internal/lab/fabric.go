package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"weft/fabric"
	"weft/internal/model"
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

// NIC names a host's or a VM's network card.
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

// routed reports whether each host has a subnet of its own.
func (l *Lab) routed() bool {
	return !l.state.Topology.Bridged && l.state.Fabric.ModeInUse() == model.ModeVLB
}

// hostAddress returns the address of host i, counted from 0.
func (l *Lab) hostAddress(i int) netip.Prefix {
	if l.routed() {
		return prefix(172, 16, byte(i+1), 2, 24)
	}
	return prefix(172, 16, 0, byte(i+1), 24)
}

// gateway returns the address of host i's router.
func gateway(i int) netip.Prefix { return prefix(172, 16, byte(i+1), 1, 24) }

func prefix(a, b, c, d byte, bits int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{a, b, c, d}), bits)
}

// managementAddress returns host n's address; the server is number 0.
func managementAddress(n int) netip.Prefix { return prefix(192, 168, 0, byte(100+n), 24) }

func (l *Lab) buildFabric(ctx context.Context) error {
	t := l.state.Topology
	for i, name := range slices.Concat(t.Hosts, t.Switches) {
		n := &Node{Name: name, Kind: KindSwitch}
		if t.isHost(name) {
			n.Kind, n.Address = KindHost, l.hostAddress(i).Addr()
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
	for i, host := range l.Nodes(KindHost) {
		if err := host.Do(func() error { return errors.Join(l.setUpHost(l.hostAddress(i)), l.routeHost(i)) }); err != nil {
			return err
		}
	}
	if err := l.eachSwitch(ctx, l.powerOn); err != nil {
		return err
	}
	if l.routed() {
		return l.eachSwitch(ctx, l.configure)
	}
	return nil
}

func (l *Lab) addCable(link Link) error {
	c := l.state.Topology.cable(link)
	err := l.node(link.B).Do(func() error { return addVeth(c.B.Port, l.node(link.A), c.A.Port, l.config.MTU) })
	if err != nil || !l.config.Wire {
		return err
	}
	return l.atBothEnds(link, func(n *Node, dev netlink.Link) error { return setWireMode(dev.Attrs().Name, n.Kind == KindHost) })
}

func (l *Lab) atBothEnds(link Link, f func(*Node, netlink.Link) error) error {
	at := func(end fabric.End) error {
		n := l.node(end.Node)
		return n.Do(func() error { return withDevice(end.Port, func(dev netlink.Link) error { return f(n, dev) }) })
	}
	c := l.state.Topology.cable(link)
	return errors.Join(at(c.A), at(c.B))
}

// routeHost gives host i its default route, if it has a router.
func (l *Lab) routeHost(i int) error {
	if !l.routed() {
		return nil
	}
	return netlink.RouteReplace(&netlink.Route{Dst: ipNet(prefix(0, 0, 0, 0, 0)), Gw: gateway(i).Addr().AsSlice()})
}

func (l *Lab) setUpHost(address netip.Prefix) error {
	if l.state.Fabric.Mode.NeedsTree() {
		// A veth's own is local, and could pass for a location address. These are of RFC 7042, section 2.1.2.
		mac := net.HardwareAddr{0x00, 0x00, 0x5e, 0x00, 0x53, address.Addr().As4()[3]}
		if err := withDevice(NIC, func(dev netlink.Link) error { return netlink.LinkSetHardwareAddr(dev, mac) }); err != nil {
			return err
		}
	}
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
	if err == nil && l.state.Switches == SwitchOVS {
		// Open vSwitch reads its ports through sockets, and finishes no checksum.
		err = setOffloads(NIC, map[string]bool{"tx-checksum-ip-generic": false})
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

// buildManagement joins the hosts to the server apart from the fabric, so that
// cutting a link leaves the control traffic alone.
func (l *Lab) buildManagement() error {
	server := &Node{Name: "server", Kind: KindServer}
	if err := l.add(server); err != nil {
		return err
	}
	managed := l.Nodes(KindHost)
	if l.discovers() {
		managed = l.Nodes(KindHost, KindSwitch)
	}
	return server.Do(func() error {
		var ports []string
		for i, n := range managed {
			port := n.Name
			if n.Kind == KindSwitch { // whose name may be too long for a device
				port = fmt.Sprint("switch-", i)
			}
			if err := addVeth(port, n, managementNIC, 0); err != nil {
				return err
			}
			if err := n.Do(func() error { return setUp(managementNIC, managementAddress(i+1)) }); err != nil {
				return err
			}
			ports = append(ports, port)
		}
		return errors.Join(addBridge(managementNIC, 0, ports...), setUp(managementNIC, managementAddress(0)))
	})
}
