package datapath

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The devices that weft makes. The tunnel's name ends in its UDP port, so that
// a new one can stand beside the old.
const (
	devicePrefix = "weft-"
	tunnelPrefix = devicePrefix + "vx"
	slowName     = devicePrefix + "slow"
)

// IsOwnDevice reports whether a device's name is one that the datapath uses.
func IsOwnDevice(name string) bool { return name == slowName || strings.HasPrefix(name, tunnelPrefix) }

// ownDevices holds interface indexes; 0 for a device that could not be made.
type ownDevices struct {
	tunnel, slow int
}

func (d *Datapath) makeDevices(tunnelPort uint16) (ownDevices, error) {
	slow, errSlow := d.slow.open(d.dir.Path() + aliasSeparator + d.dataDir)
	tunnel, errTunnel := makeTunnelDevice(tunnelPort)
	return ownDevices{tunnel: tunnel, slow: slow}, errors.Join(errSlow, errTunnel)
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

	vxlan := &netlink.Vxlan{LinkAttrs: netlink.NewLinkAttrs(), FlowBased: true, Port: int(port)}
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

// removeTunnelDevices removes weft's VXLAN devices, but for the one with the index keep.
func removeTunnelDevices(keep int) error {
	links, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return err
	}
	var errs error
	for _, link := range links {
		if a := link.Attrs(); link.Type() == "vxlan" && strings.HasPrefix(a.Name, tunnelPrefix) && a.Index != keep {
			errs = errors.Join(errs, netlink.LinkDel(link))
		}
	}
	return errs
}

func removeSlowDevice() error {
	link, err := netlink.LinkByName(slowName)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		return nil
	} else if err != nil {
		return err
	}
	return netlink.LinkDel(link)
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
