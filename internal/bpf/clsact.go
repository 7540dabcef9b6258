package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A filter's name and handle tell it from other people's.
const (
	filterName   = "weft"
	filterHandle = 0x77656674
)

// An Owner is one of the daemons that may share a machine. Each leaves the other's filters alone.
type Owner uint32

// The owners.
const (
	Agent Owner = iota
	Switch
)

func (o Owner) handle() uint32 { return filterHandle + uint32(o) }

func clsact(ifindex int) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func parentOf(hook Hook) uint32 {
	if hook == Egress {
		return netlink.HANDLE_MIN_EGRESS
	}
	return netlink.HANDLE_MIN_INGRESS
}

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func (o Owner) attachFilter(ifindex int, hook Hook, prog *ebpf.Program) error {
	err := netlink.QdiscAdd(clsact(ifindex))
	switch {
	case errors.Is(err, unix.ENOENT):
		return errors.New("this kernel has neither TCX nor the clsact queueing discipline: load its module (modprobe sch_ingress)")
	case errors.Is(err, unix.EEXIST):
		// An ingress discipline takes the same place, and would run an egress filter on ingress.
		if hook == Egress && !hasClsact(ifindex) {
			return errors.New("the device has an ingress queueing discipline where weft needs clsact: remove it (tc qdisc del dev DEVICE ingress)")
		}
	case err != nil:
		return fmt.Errorf("adding the clsact queueing discipline: %w", err)
	}

	err = netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: ifindex, Parent: parentOf(hook), Handle: o.handle(), Priority: 1, Protocol: unix.ETH_P_ALL,
		},
		Fd: prog.FD(), Name: filterName, DirectAction: true,
	})
	switch {
	case errors.Is(err, unix.ENOENT):
		return errors.New("this kernel has neither TCX nor the bpf classifier: load its module (modprobe cls_bpf)")
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("adding a tc filter of priority 1; if one of another kind has that priority, give it a later one: %w", err)
	}
	return err
}

func hasClsact(ifindex int) bool {
	qdiscs, _ := netlink.QdiscList(device(ifindex))
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" })
}

// filters returns a hook's filters. A device that is gone has none.
func filters(ifindex int, hook Hook) []netlink.Filter {
	all, _ := netlink.FilterList(device(ifindex), parentOf(hook))
	return all
}

func (o Owner) findFilter(ifindex int, hook Hook) netlink.Filter {
	for _, f := range filters(ifindex, hook) {
		if f, ok := f.(*netlink.BpfFilter); ok && f.Handle == o.handle() && f.Name == filterName {
			// An ingress discipline lists its filters under either hook.
			if hook == Egress && !hasClsact(ifindex) {
				return nil
			}
			return f
		}
	}
	return nil
}

// detachFilters also removes the queueing discipline, if that leaves it empty.
func (o Owner) detachFilters(ifindex int) error {
	found, others := false, 0
	for _, hook := range hooks {
		if f := o.findFilter(ifindex, hook); f != nil {
			found = true
			if err := netlink.FilterDel(f); err != nil {
				return err
			}
		}
		others += len(filters(ifindex, hook))
	}
	if found && others == 0 && hasClsact(ifindex) {
		return netlink.QdiscDel(clsact(ifindex))
	}
	return nil
}

func (o Owner) devicesWithFilters() (map[int]bool, error) {
	// An interrupted dump still lists what did not change.
	qdiscs, err := netlink.QdiscList(nil)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("listing queueing disciplines: %w", err)
	}
	devices := map[int]bool{}
	for _, q := range qdiscs {
		ifindex := q.Attrs().LinkIndex
		if q.Attrs().Parent == netlink.HANDLE_CLSACT && (o.findFilter(ifindex, Ingress) != nil || o.findFilter(ifindex, Egress) != nil) {
			devices[ifindex] = true
		}
	}
	return devices, nil
}
