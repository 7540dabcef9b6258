package nla

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/nla/internal/datapath"
	"weft/nla/internal/underlay"
)

// guestDevice finds a device that can be a guest's.
func (a *agent) guestDevice(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing || errors.Is(err, unix.ERANGE) {
		return nil, fmt.Errorf("host %s has no device %q: make the TAP or veth first", a.name, name)
	} else if err != nil {
		return nil, fmt.Errorf("reading device %q: %w", name, err)
	}
	return link, a.checkDevice(link)
}

// checkDevice checks that a device can be a guest's. Attaching one of the
// host's own would cut the host off.
func (a *agent) checkDevice(link netlink.Link) error {
	attrs := link.Attrs()
	switch {
	case slices.ContainsFunc(a.uplinks().all(), func(u *underlay.State) bool { return u.Uplink.Ifindex == attrs.Index }),
		datapath.IsOwnDevice(attrs.Name):
		return fmt.Errorf("device %q carries weft's own traffic: name the guest's TAP or veth", attrs.Name)
	case link.Type() != "tuntap" && link.Type() != "veth" && !isVif(link) || attrs.EncapType != "ether":
		return fmt.Errorf("device %q is neither a TAP nor a veth nor a Xen vif: name the host's end of the guest's interface", attrs.Name)
	}
	addrs, err := underlay.Addresses(link)
	if err == nil && len(addrs) > 0 {
		err = fmt.Errorf("device %q has this host's address %s: name the guest's device, or remove the address", attrs.Name, addrs[0])
	}
	return err
}

// isVif goes by the MAC too, because Xen's two ends name their drivers alike.
func isVif(link netlink.Link) bool {
	driver, _ := ethtool.DriverName(link.Attrs().Name)
	mac := link.Attrs().HardwareAddr
	return driver == "vif" && len(mac) > 0 && mac[0] == 0xfe
}
