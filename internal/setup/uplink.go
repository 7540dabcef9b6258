package setup

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/model"
)

// A device is what choosing an uplink needs to know of a network device.
type device struct {
	name, kind string
	ethernet   bool
	up         bool
	address    netip.Addr // its first of IPv4 and global scope
	master     string
}

func listDevices() ([]device, error) {
	links, errLinks := netlink.LinkList()
	addrs, errAddrs := netlink.AddrList(nil, netlink.FAMILY_V4)
	for _, err := range []error{errLinks, errAddrs} {
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return nil, err
		}
	}
	names, first := map[int]string{}, map[int]netip.Addr{}
	for _, link := range links {
		names[link.Attrs().Index] = link.Attrs().Name
	}
	for _, a := range slices.Backward(addrs) {
		if a.Scope == unix.RT_SCOPE_UNIVERSE {
			first[a.LinkIndex], _ = netip.AddrFromSlice(a.IP.To4())
		}
	}
	var devices []device
	for _, link := range links {
		a := link.Attrs()
		devices = append(devices, device{
			name: a.Name, kind: link.Type(), ethernet: a.EncapType == "ether", up: a.Flags&net.FlagUp != 0,
			address: first[a.Index], master: names[a.MasterIndex],
		})
	}
	return devices, nil
}

func (d device) String() string { return fmt.Sprintf("%s (%s)", d.name, d.address) }

// leadsOut is false for a device that reaches only this machine's guests, such
// as libvirt's virbr0 or docker0.
func (d device) leadsOut(all []device) bool {
	if d.kind != "bridge" {
		return d.kind != "tuntap" && d.kind != "dummy"
	}
	return slices.ContainsFunc(all, func(member device) bool {
		return member.master == d.name && member.leadsOut(all) && member.kind != "veth" && !strings.HasPrefix(member.name, "vif")
	})
}

// pickUplink checks the chosen device, or two. With none chosen, it returns the only one that will do.
func pickUplink(devices []device, chosen string) (string, error) {
	if names, err := model.ParseUplinks(chosen); err != nil {
		return "", err
	} else if len(names) > 1 {
		_, errFirst := pickUplink(devices, names[0])
		_, errSecond := pickUplink(devices, names[1])
		return strings.Join(names, ","), cmp.Or(errFirst, errSecond)
	}
	candidates := slices.DeleteFunc(slices.Clone(devices), func(d device) bool {
		return !d.ethernet || !d.up || !d.address.IsValid() || !d.leadsOut(devices)
	})
	var list []string
	for _, d := range candidates {
		list = append(list, d.String())
	}
	remedy := "give --uplink the device that reaches the other hosts: " + strings.Join(list, " or ")
	if list == nil {
		remedy = "give the device that reaches the other hosts an IPv4 address, set it up, and name it with --uplink"
	}

	i := slices.IndexFunc(devices, func(d device) bool { return d.name == chosen })
	var fault string
	switch {
	case chosen == "" && len(candidates) == 1:
		return candidates[0].name, nil
	case chosen == "" && len(candidates) == 0:
		fault = "no device looks like an uplink"
	case chosen == "":
		fault = "several devices could be the uplink"
	case i < 0:
		fault = fmt.Sprintf("there is no device %q", chosen)
	case !devices[i].ethernet:
		fault = fmt.Sprintf("uplink %q is not an Ethernet device", chosen)
	case !devices[i].address.IsValid():
		fault = fmt.Sprintf("uplink %q has no IPv4 address", chosen)
	case !devices[i].up:
		fault = fmt.Sprintf("uplink %q is down", chosen)
	default:
		return chosen, nil
	}
	return "", fmt.Errorf("%s: %s", fault, remedy)
}
