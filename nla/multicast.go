package nla

import (
	"context"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/nla/internal/roster"
)

// Each change of a guest's groups is work for the server and for every host of
// its network. After a burst they are taken one at a time, the latest first.
const (
	joinBurst = 32
	joinEvery = 2 * time.Second
)

// joins has the multicast groups that guests here have joined. It never changes once it is shared.
type joins map[stay][]netip.Addr

// A stay is one port's on one device. What a guest joined in an earlier one no longer holds.
type stay struct {
	port    model.PortName
	ifindex int
}

func stayOf(g roster.Guest) stay { return stay{g.Port, g.Ifindex} }

// A joinLog takes in changes at a bounded pace.
type joinLog struct {
	current atomic.Pointer[joins]
	woken   chan struct{}

	mu       sync.Mutex
	pending  joins
	limiters map[stay]*rate.Limiter
}

func (l *joinLog) init() {
	l.current.Store(&joins{})
	l.woken, l.pending, l.limiters = make(chan struct{}, 1), joins{}, map[stay]*rate.Limiter{}
}

// Joined implements [slowpath.Agent].
func (a *agent) Joined(port model.PortName, groups []netip.Addr) {
	g, ok := a.roster.Load().ByPort(port)
	if !ok {
		return
	}
	l := &a.joins
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending[stayOf(g)] = groups
	select {
	case l.woken <- struct{}{}:
	default:
	}
}

// take makes current the changes that are due, and reports whether there were any, and whether more are waiting.
func (l *joinLog) take(guests *roster.Roster) (changed, more bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	due := joins{}
	for s, groups := range l.pending {
		if l.limiters[s] == nil {
			l.limiters[s] = rate.NewLimiter(rate.Every(joinEvery), joinBurst)
		}
		if l.limiters[s].Allow() {
			due[s] = groups
			delete(l.pending, s)
		}
	}
	if len(due) > 0 {
		next := maps.Clone(*l.current.Load())
		maps.Copy(next, due)
		for s := range next {
			if g, ok := guests.ByDevice(s.ifindex); !ok || g.Port != s.port {
				delete(next, s)
				delete(l.limiters, s)
			}
		}
		l.current.Store(&next)
	}
	return len(due) > 0, len(l.pending) > 0
}

// followJoins has the datapath and the chores follow what guests join, until ctx ends.
func (a *agent) followJoins(ctx context.Context) {
	for retry := (<-chan time.Time)(nil); ; {
		select {
		case <-a.joins.woken:
		case <-retry:
		case <-ctx.Done():
			return
		}
		changed, more := a.joins.take(a.roster.Load())
		if changed {
			a.edit(func(*ledger) {})
			a.reconcile()
		}
		if retry = nil; more {
			retry = time.After(joinEvery / 4)
		}
	}
}

// reportJoins tells the server, and so the other hosts, which groups a port wants.
func (a *agent) reportJoins(ctx context.Context, port model.PortName, groups []netip.Addr) {
	persist(ctx, func() error {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		return a.resolver.Listen(call, port, groups)
	})
}
