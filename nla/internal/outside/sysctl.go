package outside

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

// A sysctl is the path of a setting of the network namespace.
type sysctl string

func (f *family) sysctl(names ...string) sysctl {
	return sysctl(filepath.Join("/proc/sys/net", f.name, filepath.Join(names...)))
}

// get returns 0 for a setting that can't be read, such as that of a device that has just gone.
func (s sysctl) get() int {
	text, _ := os.ReadFile(string(s))
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}

// set writes only a new value, since writing some has side effects.
func (s sysctl) set(value int) error {
	if s.get() == value {
		return nil
	}
	if err := os.WriteFile(string(s), []byte(strconv.Itoa(value)), 0); err != nil {
		return fmt.Errorf("setting a sysctl to %d: %w", value, err)
	}
	return nil
}

// eachDevice calls do for each device, and for the default of those to come.
func (f *family) eachDevice(do func(name string) error) error {
	devices, err := os.ReadDir(string(f.sysctl("conf")))
	for _, d := range devices {
		if d.Name() == "all" {
			continue
		}
		if errDevice := do(d.Name()); !errors.Is(errDevice, fs.ErrNotExist) {
			err = cmp.Or(err, errDevice)
		}
	}
	return err
}

func (p *plan) setSysctls() error {
	switch {
	case len(p.exits) == 0:
		return nil
	case p.family == ipv4:
		return p.setSysctls4()
	default:
		return p.setSysctls6()
	}
}

// The values of rp_filter. The greater of a device's own and that of "all" counts.
const (
	filterOff = iota
	filterStrict
	filterLoose
)

// setSysctls4 leaves weft-out's rp_filter alone: each source has its route there.
func (p *plan) setSysctls4() error {
	err := cmp.Or(p.sysctl("ip_forward").set(1), p.sysctl("conf", device, "forwarding").set(1))
	for _, s := range p.linked() {
		if s.home {
			err = cmp.Or(err, p.allowProxies(s.link.Name), relaxFilter(s.link.Index))
		}
		if s.usualIfindex != 0 && s.usualIfindex != s.link.Index { // answers to masqueraded packets come in there
			err = cmp.Or(err, relaxFilter(s.usualIfindex))
		}
	}
	return err
}

func (f *family) allowProxies(name string) error {
	return cmp.Or(f.sysctl("conf", name, "forwarding").set(1), f.sysctl("neigh", name, "proxy_delay").set(0))
}

// relaxFilter lets a device take packets whose answers leave by another.
func relaxFilter(ifindex int) error {
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return err
	}
	own, all := ipv4.sysctl("conf", link.Attrs().Name, "rp_filter"), ipv4.sysctl("conf", "all", "rp_filter")
	floor := all.get()
	if max(own.get(), floor) == filterOff {
		return nil
	}
	addresses, err := whole(func() ([]netlink.Addr, error) { return netlink.AddrList(link, ipv4.af) })
	if err != nil || len(addresses) > 0 {
		return cmp.Or(err, own.set(filterLoose))
	}
	// On a device without an address, loose is as strict as strict. For it to
	// have no filter, each other device must have its own.
	if err := ipv4.eachDevice(func(name string) error {
		s := ipv4.sysctl("conf", name, "rp_filter")
		return s.set(max(s.get(), floor))
	}); err != nil {
		return err
	}
	return cmp.Or(all.set(filterOff), own.set(filterOff))
}

func (p *plan) setSysctls6() error {
	if _, err := os.Stat(string(p.sysctl())); err != nil {
		return errors.New("guests have IPv6 addresses outside, but this host's kernel has no IPv6: boot it without ipv6.disable=1")
	}
	if forwarding := p.sysctl("conf", "all", "forwarding"); forwarding.get() == 0 {
		// A router ignores advertisements, and forgets the routes that they gave it, unless accept_ra is 2.
		if err := p.eachDevice(func(name string) error {
			if s := p.sysctl("conf", name, "accept_ra"); s.get() == 1 && p.sysctl("conf", name, "forwarding").get() == 0 {
				return s.set(2)
			}
			return nil
		}); err != nil {
			return err
		}
		if err := forwarding.set(1); err != nil {
			return err
		}
	}
	// Guests' packets arrive on weft-out, so it must learn nothing from them.
	err := cmp.Or(p.sysctl("conf", device, "accept_ra").set(0), p.sysctl("conf", device, "disable_ipv6").set(0))
	for _, s := range p.linked() {
		if s.home { // for unicast solicitations, a device's own proxy_ndp is not enough
			err = cmp.Or(err, p.allowProxies(s.link.Name), p.sysctl("conf", "all", "proxy_ndp").set(1))
		}
	}
	return err
}
