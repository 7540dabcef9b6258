// Package outside has the host's own stack carry guests' traffic to the world.
//
// The datapath translates a guest's address one to one, into its public
// address or a transit address that is unique on the host, and hands the packet
// to the stack on the device weft-out. From there it is ordinary Linux: the
// host forwards it, masquerades it if its source is a transit address, and
// routes what comes back to the same device.
package outside

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/model"
)

// Transit addresses lie in these prefixes, and never leave their host.
var (
	Transit4 = netip.MustParsePrefix("247.0.0.0/8")
	Transit6 = netip.MustParsePrefix("fd77:6566:7400::/96")
)

// device is where the datapath and the stack meet.
const device = "weft-out"

const (
	// inspectEvery bounds how long damage that the kernel doesn't announce lasts.
	inspectEvery = 5 * time.Second
	// beat is the pace of announcements, and of looks at legacy iptables.
	beat = 500 * time.Millisecond
)

// An Exit is an address under which a guest meets the outside.
type Exit struct {
	Address netip.Addr        // transit or public
	MTU     int               // of the guest's network
	Pool    *model.PublicPool // nil for a transit address
}

// State is what a host's guests need. It never changes once it is shared.
type State struct {
	Ifindex int    // of weft-out; 0 with no exits, when it is absent
	Exits   []Exit // sorted
	// Pools are the cluster's. Masqueraded guests reach them by their interfaces, where the host has those.
	Pools map[model.PoolName]model.PublicPool
}

// Outside keeps the host's stack equal to a State.
type Outside struct {
	log  *slog.Logger
	wake chan struct{}

	mu            sync.Mutex
	wanted, tried *State
	trouble       error
	progress      chan struct{} // closed and replaced after each try
}

// New returns an Outside that wants nothing yet.
func New(log *slog.Logger) *Outside {
	return &Outside{log: log, wake: make(chan struct{}, 1), progress: make(chan struct{})}
}

// Want says what [Outside.Run] is to bring about. It never blocks, and costs nothing if s is no news.
func (o *Outside) Want(s State) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !reflect.DeepEqual(o.wanted, &s) {
		o.wanted = &s
		signal(o.wake)
	}
}

// Wait returns when the last wanted state has been tried, with its trouble.
func (o *Outside) Wait(ctx context.Context) error {
	for {
		o.mu.Lock()
		done, trouble, progress := o.tried == o.wanted, o.trouble, o.progress
		o.mu.Unlock()
		if done {
			return trouble
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Trouble says what is missing from the kernel, and what to do about it.
func (o *Outside) Trouble() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.trouble
}

// Run applies each wanted state, and repairs what others undo, until ctx ends.
// It leaves all in place, for the next agent to take over.
func (o *Outside) Run(ctx context.Context) {
	h := newHost(o.log)
	defer h.close()
	for {
		o.mu.Lock()
		wanted := o.wanted
		o.mu.Unlock()

		began := time.Now()
		var trouble error
		if wanted != nil {
			trouble = h.apply(*wanted)
		}
		o.mu.Lock()
		o.tried, o.trouble = wanted, trouble
		close(o.progress)
		o.progress = make(chan struct{})
		o.mu.Unlock()

		if !o.idle(ctx, h, trouble != nil, time.Since(began)) {
			return
		}
	}
}

// idle returns true when there is reason to apply again. While the host's
// network or firewall churns, it rests for about as long as the last try took.
func (o *Outside) idle(ctx context.Context, h *host, failed bool, took time.Duration) bool {
	var beats, inspection <-chan time.Time
	var changed <-chan struct{}
	if h.watch != nil {
		beats = h.watch.beats.C
	}
	if h.watch != nil || failed {
		inspection = time.After(inspectEvery)
	}
	rested := time.After(min(4*took, beat))
	for {
		select {
		case <-rested:
			if h.watch != nil {
				changed = h.watch.changed
			}
		case <-beats:
			h.crier.cry()
			h.watch.pollLegacy()
		case <-changed:
			return true
		case <-inspection:
			return true
		case <-o.wake:
			return true
		case <-ctx.Done():
			return false
		}
	}
}

// Remove takes out of the kernel all that an Outside has put there, but for
// the sysctls, on which others may have come to rely. One that is still
// running must first be told to want nothing.
func Remove() error {
	h := newHost(slog.Default())
	defer h.close()
	return h.apply(State{})
}

// OwnAddresses returns this host's addresses, but for loopback and link-local ones, in order.
func OwnAddresses() ([]netip.Addr, error) {
	all, err := whole(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("reading this host's addresses: %w", err)
	}
	var own []netip.Addr
	for _, a := range all {
		if addr := toAddr(a.IP); !addr.IsLoopback() && !addr.IsLinkLocalUnicast() {
			own = append(own, addr)
		}
	}
	slices.SortFunc(own, netip.Addr.Compare)
	return slices.Compact(own), nil
}

// whole repeats a dump that a change has interrupted, a few times.
func whole[T any](dump func() (T, error)) (result T, err error) {
	for range 10 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
