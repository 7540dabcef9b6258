package switchd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/pause"
)

// A device is fit to be a port.
type device struct {
	name    string
	ifindex int
	mac     encap.MAC
	carrier bool
}

// A survey is what the box had at one time.
type survey struct {
	began   time.Time
	devices []device
	// addressed names the NICs that have ever been seen in other use.
	addressed []string
}

// A watcher finds the switch's ports, and keeps them up and promiscuous.
type watcher struct {
	found chan survey
	lost  chan int // the ifindex of a device without a carrier

	log       *slog.Logger
	patterns  []string
	addressed []string
	taken     map[int]bool
	scanned   bool
	poked     chan struct{}
}

// newWatcher leaves the devices that are ports already as they are: one may have been set down.
func newWatcher(patterns, addressed []string, ports []int, log *slog.Logger) *watcher {
	taken := map[int]bool{}
	for _, ifindex := range ports {
		taken[ifindex] = true
	}
	return &watcher{
		found: make(chan survey, 1), lost: make(chan int), poked: make(chan struct{}, 1),
		log: log, patterns: patterns, addressed: addressed, taken: taken,
	}
}

func checkPatterns(patterns []string) error {
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil || pattern == "" {
			return fmt.Errorf("--ports %.80q is neither a device's name nor a pattern: write it as in eth1,eth2 or 'swp*'", pattern)
		}
	}
	return nil
}

func (w *watcher) poke() {
	select {
	case w.poked <- struct{}{}:
	default:
	}
}

func (w *watcher) run(ctx context.Context) {
	var following sync.WaitGroup
	defer following.Wait()
	following.Go(func() {
		for ctx.Err() == nil {
			if err := w.follow(ctx); err != nil && ctx.Err() == nil {
				w.log.Warn("lost track of the devices; trying again", "err", err)
				pause.For(ctx, time.Second)
			}
		}
	})
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.poked:
		}
		if found, err := w.scan(); err == nil {
			replace(w.found, found)
		} else {
			w.log.Warn("cannot list the devices; trying again", "err", err)
			pause.For(ctx, time.Second)
			w.poke()
		}
	}
}

// follow passes on the kernel's news, until it has missed some.
func (w *watcher) follow(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	links, addresses := make(chan netlink.LinkUpdate), make(chan netlink.AddrUpdate)
	if err := netlink.LinkSubscribe(links, ctx.Done()); err != nil {
		return err
	}
	defer drain(stop, links)
	if err := netlink.AddrSubscribe(addresses, ctx.Done()); err != nil {
		return err
	}
	defer drain(stop, addresses)
	for open := true; open; {
		w.poke()
		var link netlink.LinkUpdate
		select {
		case _, open = <-addresses:
		case link, open = <-links:
		}
		if link.Link != nil && link.Flags&unix.IFF_LOWER_UP == 0 {
			select {
			case w.lost <- int(link.Index):
			case <-ctx.Done():
			}
		}
	}
	return errors.New("netlink's events came too fast")
}

// drain lets a subscription's goroutine end.
func drain[T any](stop func(), updates <-chan T) {
	stop()
	for range updates { // they are of no more use
	}
}

func (w *watcher) scan() (survey, error) {
	found := survey{began: time.Now()}
	links, err := consistently(netlink.LinkList)
	if err != nil {
		return found, fmt.Errorf("listing the devices: %w", err)
	}
	addresses, err := consistently(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return found, fmt.Errorf("listing the addresses: %w", err)
	}
	taken := map[int]bool{}
	for _, link := range w.choose(links, addresses) {
		a := link.Attrs()
		if !w.taken[a.Index] {
			// The flag, unlike a socket's membership, outlives the daemon.
			if err := errors.Join(netlink.SetPromiscOn(link), netlink.LinkSetUp(link)); err != nil {
				w.log.Warn("cannot set a port up", "port", a.Name, "err", err)
			}
		}
		taken[a.Index] = true
		found.devices = append(found.devices, device{a.Name, a.Index, encap.MAC(a.HardwareAddr), a.RawFlags&unix.IFF_LOWER_UP != 0})
	}
	for ifindex := range w.taken {
		if !taken[ifindex] {
			err = errors.Join(err, release(ifindex))
		}
	}
	w.taken, w.scanned, found.addressed = taken, true, slices.Clone(w.addressed)
	return found, err
}

// consistently repeats a listing that a change has interrupted.
func consistently[T any](list func() ([]T, error)) (all []T, err error) {
	for range 10 {
		if all, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

// choose never takes a device that the box uses, since a port is cut off from the
// box's stack. Nor does it by default take a NIC that once was in use: after a
// reboot, that may be waiting for its address.
func (w *watcher) choose(links []netlink.Link, addresses []netlink.Addr) (chosen []netlink.Link) {
	inUse := map[int]bool{}
	for _, a := range addresses {
		inUse[a.LinkIndex] = inUse[a.LinkIndex] || a.IP.To4() != nil || !a.IP.IsLinkLocalUnicast()
	}
	for _, link := range links {
		a := link.Attrs()
		inUse[a.Index] = inUse[a.Index] || a.MasterIndex != 0
		if link.Type() != "veth" && a.NetNsID < 0 { // a veth's parent is its other end
			inUse[a.ParentIndex] = true
		}
	}
	for _, link := range links {
		a, isNIC := link.Attrs(), link.Type() == "device"
		named := slices.ContainsFunc(w.patterns, func(pattern string) bool {
			matches, _ := path.Match(pattern, a.Name) // checked at the start
			return matches
		})
		switch spare := isNIC && !slices.Contains(w.addressed, a.Name); {
		case a.Flags&net.FlagLoopback != 0 || len(a.HardwareAddr) != len(encap.MAC{}):
		case inUse[a.Index] && spare:
			w.addressed = append(w.addressed, a.Name)
		case !inUse[a.Index] && (named || spare && len(w.patterns) == 0):
			chosen = append(chosen, link)
		}
		if inUse[a.Index] && slices.Contains(w.patterns, a.Name) && (!w.scanned || w.taken[a.Index]) {
			w.log.Warn("not a port, since it has an IP address, or is part of another device", "device", a.Name)
		}
	}
	return chosen
}

// release gives a device back to the box, if it is still there.
func release(ifindex int) error {
	err := netlink.SetPromiscOff(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}})
	if errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}
