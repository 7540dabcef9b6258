package datapath

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/lastrun"
	"weft/internal/model"
)

// The devices that weft makes. The tunnel's name ends in its UDP port, so that
// a new one can stand beside the old.
const (
	devicePrefix = "weft-"
	tunnelPrefix = devicePrefix + "vx"
	slowName     = lastrun.Device
	splitName    = devicePrefix + "split"
	shapeName    = devicePrefix + "shape"
	outsideName  = devicePrefix + "out"
	// farEnd ends the name of a veth's peer.
	farEnd = "-end"
)

// IsOwnDevice reports whether a device's name is one that the datapath uses.
func IsOwnDevice(name string) bool {
	return name == slowName || strings.HasPrefix(name, tunnelPrefix) || isOwnVeth(strings.TrimSuffix(name, farEnd))
}

func isOwnVeth(name string) bool {
	return name == splitName || name == shapeName || name == outsideName
}

// ownDevices holds interface indexes; 0 for a device that is not needed, or could not be made.
type ownDevices struct {
	tunnel, slow          int
	split, shape, outside veth
}

type veth struct{ near, far int }

func (d *Datapath) makeDevices(s State, want program) (devices ownDevices, errs error) {
	var errSlow, errTunnel error
	devices.slow, errSlow = d.slow.open(lastrun.Alias(d.dir.Path(), d.dataDir))
	devices.tunnel, errTunnel = makeTunnelDevice(s.View.Fabric.TunnelPort())
	errs = errors.Join(errSlow, errTunnel)
	add := func(v *veth, needed bool, name string, prepare func(netlink.Link) error) {
		if needed {
			var err error
			*v, err = makeVeth(name, prepare)
			errs = errors.Join(errs, err)
		}
	}
	// The splitter segments and checksums all that is sent into it.
	splits := slices.ContainsFunc(slices.Collect(maps.Values(s.Routes)), func(r *Route) bool { return r.splits })
	add(&devices.split, splits, splitName, func(netlink.Link) error { return turnOffloadsOff(splitName) })
	add(&devices.shape, len(want.queues) > 0, shapeName, func(netlink.Link) error { return nil })
	// The host takes guests' packets as they are, and asks for no neighbour.
	add(&devices.outside, len(want.exits) > 0, outsideName, func(link netlink.Link) error {
		return errors.Join(netlink.LinkSetHardwareAddr(link, model.GatewayMAC[:]), netlink.LinkSetARPOff(link))
	})
	return devices, errs
}

// makeVeth makes a veth, and prepares its near end and sets that up. Its far end stays down.
func makeVeth(name string, prepare func(netlink.Link) error) (veth, error) {
	const largestMTU = 65535
	link, err := netlink.LinkByName(name)
	if err != nil {
		pair := netlink.NewVeth(netlink.NewLinkAttrs())
		pair.Name, pair.PeerName, pair.MTU = name, name+farEnd, largestMTU
		if err := netlink.LinkAdd(pair); err != nil {
			return veth{}, fmt.Errorf("making %s, which needs the veth module: %w", name, err)
		}
		link = pair
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		if err := errors.Join(prepare(link), netlink.LinkSetUp(link)); err != nil {
			return veth{}, fmt.Errorf("setting %s up: %w", name, err)
		}
	}
	end, err := netlink.LinkByName(name + farEnd)
	if err != nil {
		return veth{}, fmt.Errorf("reading %s: %w", name+farEnd, err)
	}
	return veth{link.Attrs().Index, end.Attrs().Index}, nil
}

// setUp sets a device up. A veth's other end, if that is up already, drops what
// is sent into it until the kernel has got round to its new carrier.
func setUp(ifindex int) error {
	const patience = 3 * time.Second
	if err := netlink.LinkSetUp(byIndex(ifindex)); err != nil {
		return err
	}
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil || link.Type() != "veth" {
		return err
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		end, err := netlink.LinkByIndex(link.Attrs().ParentIndex)
		switch {
		case err != nil:
			return err
		case end.Attrs().Flags&net.FlagUp == 0, end.Attrs().OperState == netlink.OperUp:
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("%s has found no carrier", end.Attrs().Name)
		}
	}
}

func turnOffloadsOff(device string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.FeatureNames(device)
	if err != nil {
		return err
	}
	off := map[string]bool{}
	for name := range features {
		if strings.HasSuffix(name, "-segmentation") || strings.HasPrefix(name, "tx-checksum-") {
			off[name] = false
		}
	}
	return tool.Change(device, off)
}

// makeTunnelDevice makes the kernel's VXLAN device, down. Even where the
// programs strip every header, the kernel merges VXLAN segments only while one
// is up.
func makeTunnelDevice(port uint16) (ifindex int, err error) {
	name := fmt.Sprint(tunnelPrefix, port)
	link, err := netlink.LinkByName(name)
	if err == nil && link.Attrs().Flags&net.FlagUp != 0 {
		return link.Attrs().Index, nil
	}

	// The device would notice a clash only on going up, too late to hold the uplink's program back.
	clash := fmt.Errorf("UDP port %d is in use on this host, perhaps by another VXLAN device: "+
		"remove that, or give the cluster another port with 'weft fabric set --vxlan-port PORT'", port)
	probe, errProbe := net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
	if errors.Is(errProbe, unix.EADDRINUSE) {
		return 0, clash
	} else if errProbe == nil {
		_ = probe.Close()
	}
	if err == nil {
		return link.Attrs().Index, nil
	}

	vxlan := &netlink.Vxlan{LinkAttrs: netlink.NewLinkAttrs(), FlowBased: true, Port: int(port), PortLow: 1 << 15, PortHigh: int(FirstPathPort) - 1}
	vxlan.Name = name
	switch err := netlink.LinkAdd(vxlan); {
	case errors.Is(err, unix.EEXIST):
		return 0, clash
	case errors.Is(err, unix.EOPNOTSUPP):
		return 0, errors.New("this kernel has no VXLAN device: load its module (modprobe vxlan)")
	case err != nil:
		return 0, fmt.Errorf("making %s: %w", name, err)
	}
	return vxlan.Index, nil
}

// removeOtherDevices removes weft's devices, but for those of keep.
func removeOtherDevices(keep ownDevices) error {
	links, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return err
	}
	var errs error
	for _, link := range links {
		a := link.Attrs()
		ours := a.Name == slowName || isOwnVeth(a.Name) || link.Type() == "vxlan" && strings.HasPrefix(a.Name, tunnelPrefix)
		if ours && !slices.Contains([]int{keep.tunnel, keep.slow, keep.split.near, keep.shape.near, keep.outside.near}, a.Index) {
			errs = errors.Join(errs, netlink.LinkDel(link))
		}
	}
	return errs
}
