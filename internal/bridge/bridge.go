// Package bridge keeps the Linux bridges through which hypervisors hand their
// guests to weft. Such a bridge is only a name to attach to: it stays down, so
// that it carries nothing, and the programs on its members see each frame first.
package bridge

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
)

// A bridge's MAC is this mark and its network's VNI. Unlike an alias it is
// there from the moment that the device is.
var mark = []byte{0x02, 'w', 'f'}

func addressOf(vni encap.VNI) net.HardwareAddr {
	return slices.Concat(mark, []byte{byte(vni >> 16), byte(vni >> 8), byte(vni)})
}

// vniOf returns 0 for any device but a bridge that weft made.
func vniOf(link netlink.Link) encap.VNI {
	vni, marked := bytes.CutPrefix(link.Attrs().HardwareAddr, mark)
	if link.Type() != "bridge" || !marked {
		return 0
	}
	return encap.VNI(vni[0])<<16 | encap.VNI(vni[1])<<8 | encap.VNI(vni[2])
}

// IsOurs reports whether a device is a bridge that weft made.
func IsOurs(name string) bool {
	link, err := netlink.LinkByName(name)
	return err == nil && vniOf(link) != 0
}

// Devices are a host's devices at one moment, by index.
type Devices map[int]netlink.Link

// List returns the host's devices.
func List() (Devices, error) {
	links, err := netlink.LinkList()
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		links, err = netlink.LinkList()
	}
	devices := Devices{}
	for _, link := range links {
		devices[link.Attrs().Index] = link
	}
	return devices, err
}

// VNI returns the network of a bridge that weft made, and 0 for any other device.
func (d Devices) VNI(ifindex int) encap.VNI {
	if link, ok := d[ifindex]; ok {
		return vniOf(link)
	}
	return 0
}

// Rejoin puts a device on a network's bridge, and reports whether it could.
func (d Devices) Rejoin(link netlink.Link, vni encap.VNI) bool {
	for _, master := range d {
		if vni != 0 && vniOf(master) == vni {
			return netlink.LinkSetMaster(link, master) == nil
		}
	}
	return false
}

// Sync gives each network its bridge, and notes what it changes in d. A bridge
// that no network wants stays for as long as it has members. It returns what
// went wrong, by network.
func (d Devices) Sync(networks map[model.NetworkName]model.Network) map[model.NetworkName]error {
	wanted, inUse, have := map[encap.VNI]bool{}, map[int]bool{}, map[encap.VNI]netlink.Link{}
	holders := map[model.BridgeName]encap.VNI{}
	for _, n := range networks {
		wanted[n.VNI] = true
	}
	for _, link := range d {
		inUse[link.Attrs().MasterIndex] = true
	}
	for ifindex, link := range d {
		switch vni := vniOf(link); {
		case vni == 0:
		case wanted[vni] || inUse[ifindex]:
			have[vni], holders[model.BridgeName(link.Attrs().Name)] = link, vni
			if link.Attrs().Flags&net.FlagUp != 0 {
				_ = netlink.LinkSetDown(link) // it fails only if the device has gone
			}
		case netlink.LinkDel(link) == nil:
			delete(d, ifindex)
		}
	}

	// A name that passes to another network takes no member with it.
	for _, n := range networks {
		if vni := holders[n.Bridge]; vni != 0 && vni != n.VNI && netlink.LinkSetName(have[vni], fmt.Sprint("weft-b", vni)) == nil {
			have[vni].Attrs().Name = ""
		}
	}
	failures := map[model.NetworkName]error{}
	for _, n := range networks {
		link, err := ensure(n, have[n.VNI])
		if err != nil {
			failures[n.Name] = err
		} else {
			d[link.Attrs().Index] = link
		}
	}
	return failures
}

// ensure makes a network's bridge if link is nil, and sets it up as it should be.
func ensure(n model.Network, link netlink.Link) (netlink.Link, error) {
	name, alias := string(n.Bridge), "weft network "+string(n.Name)
	var err error
	switch {
	case link == nil:
		// Frames to link-local groups go to the host's stack, unless they are to be forwarded.
		made := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), GroupFwdMask: new(uint16(0xfff8))}
		made.Name, made.HardwareAddr = name, addressOf(n.VNI)
		link, err = made, netlink.LinkAdd(made)
	case link.Attrs().Name != name:
		err = netlink.LinkSetName(link, name)
	case link.Attrs().Alias == alias && link.Attrs().MTU == n.MTU:
		return link, nil
	}
	switch {
	case errors.Is(err, os.ErrExist):
		return nil, fmt.Errorf("this host has a device %s already, which weft did not make for this network", name)
	case errors.Is(err, unix.EOPNOTSUPP):
		return nil, errors.New("this kernel has no bridges: load their module (modprobe bridge)")
	case err != nil:
		return nil, err
	}
	// libvirt gives a TAP its bridge's MTU, which stays put only if it has been changed once.
	return link, errors.Join(netlink.LinkSetMTU(link, n.MTU+1), netlink.LinkSetMTU(link, n.MTU), netlink.LinkSetAlias(link, alias))
}

// RemoveAll removes every bridge that weft made.
func RemoveAll() error {
	devices, err := List()
	for _, link := range devices {
		if vniOf(link) != 0 {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	return errors.Join(err, removeGuard())
}
