package datapath

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The devices that weft makes. The tunnel's name ends in its UDP port, so that
// a new one can stand beside the old.
const (
	devicePrefix = "weft-"
	tunnelPrefix = devicePrefix + "vx"
	slowName     = devicePrefix + "slow"
	splitName    = devicePrefix + "split"
)

// IsOwnDevice reports whether a device's name is one that the datapath uses.
func IsOwnDevice(name string) bool {
	return name == slowName || strings.HasPrefix(name, tunnelPrefix) || strings.HasPrefix(name, splitName)
}

// ownDevices holds interface indexes; 0 for a device that could not be made.
type ownDevices struct {
	tunnel, slow    int
	split, splitEnd int // the two ends of a veth
}

func (d *Datapath) makeDevices(tunnelPort uint16, bounces bool) (devices ownDevices, err error) {
	var errSlow, errTunnel error
	devices.slow, errSlow = d.slow.open(d.dir.Path() + aliasSeparator + d.dataDir)
	devices.tunnel, errTunnel = makeTunnelDevice(tunnelPort)
	if bounces {
		devices.split, devices.splitEnd, err = makeSplitter()
	}
	return devices, errors.Join(errSlow, errTunnel, err)
}

// makeSplitter makes a veth that segments and checksums all that is sent into
// it. Its far end stays down.
func makeSplitter() (near, far int, err error) {
	const farName, largestMTU = splitName + "-end", 65535
	link, err := netlink.LinkByName(splitName)
	if err != nil {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.MTU = splitName, farName, largestMTU
		if err := netlink.LinkAdd(veth); err != nil {
			return 0, 0, fmt.Errorf("making %s, which needs the veth module: %w", splitName, err)
		}
		link = veth
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		if err := errors.Join(turnOffloadsOff(splitName), netlink.LinkSetUp(link)); err != nil {
			return 0, 0, fmt.Errorf("setting %s up: %w", splitName, err)
		}
	}
	end, err := netlink.LinkByName(farName)
	if err != nil {
		return 0, 0, fmt.Errorf("reading %s: %w", farName, err)
	}
	return link.Attrs().Index, end.Attrs().Index, nil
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
		ours := a.Name == slowName || a.Name == splitName || link.Type() == "vxlan" && strings.HasPrefix(a.Name, tunnelPrefix)
		if ours && a.Index != keep.tunnel && a.Index != keep.slow && a.Index != keep.split {
			errs = errors.Join(errs, netlink.LinkDel(link))
		}
	}
	return errs
}

// aliasSeparator stands between two absolute paths, in the alias of the slow path's TAP.
const aliasSeparator = " // "

// Locate returns the directories of the agent that last ran in this network
// namespace, as far as the kernel still knows them.
func Locate() (pinDir, dataDir string) {
	if link, err := netlink.LinkByName(slowName); err == nil {
		pinDir, dataDir, _ = strings.Cut(link.Attrs().Alias, aliasSeparator)
	}
	return pinDir, dataDir
}
