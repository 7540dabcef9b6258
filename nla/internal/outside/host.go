package outside

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// A host is what one goroutine remembers between tries. The kernel has the
// rest, so taking over from another agent is a try like any other.
type host struct {
	stacks []*stack
	watch  *watch // nil while there are no exits
	crier  crier
}

// A stack is one family's part of a host.
type stack struct {
	log      *slog.Logger
	firewall firewall
	brace    brace
	transits []netip.Addr
	swept    bool // conntrack has no entries but sound ones of transits
}

func newHost(log *slog.Logger) *host {
	h := &host{crier: crier{log: log}}
	for _, f := range families {
		h.stacks = append(h.stacks, &stack{log: log, firewall: firewall{family: f}})
	}
	return h
}

func (h *host) close() {
	h.crier.close()
	h.stopWatching()
	for _, s := range h.stacks {
		s.brace.release()
	}
}

func (h *host) stopWatching() {
	if h.watch != nil {
		h.watch.close()
		h.watch = nil
	}
}

// apply does all that it can, and returns the first thing that it could not.
func (h *host) apply(state State) (trouble error) {
	if len(state.Exits) == 0 {
		h.stopWatching()
	} else if h.watch == nil {
		h.watch, trouble = startWatch()
	}
	reloaded := h.watch != nil && h.watch.firewall.Swap(false)

	// A guest that has just moved here waits for the first half, which forks nothing.
	plans := make([]plan, len(h.stacks))
	var claims []claim
	for i, s := range h.stacks {
		plans[i] = s.firewall.plan(state)
		trouble = cmp.Or(trouble, plans[i].locate(), s.route(&plans[i]))
		claims = append(claims, plans[i].claims()...)
	}
	h.crier.announce(claims)
	for i, s := range h.stacks {
		trouble = cmp.Or(trouble, s.filter(&plans[i], reloaded))
	}
	if h.watch != nil {
		h.watch.pollLegacy() // or a flush that undid just these changes would look like none
	}
	return trouble
}

func (s *stack) route(p *plan) error {
	if err := s.brace.hold(p); err != nil {
		s.log.Warn("a reload of the host's firewall may end busy connections through NAT", "err", err)
	}
	return cmp.Or(p.setSysctls(), p.syncRoutes(), p.syncRules(), p.syncProxies())
}

func (s *stack) filter(p *plan, reloaded bool) error {
	changed, err := s.firewall.sync(p.chains(), reloaded)
	if changed && reloaded && len(p.exits) > 0 {
		s.log.Info("put weft's rules back into the host's firewall", "family", p.name)
	}

	var transits []netip.Addr
	for _, e := range p.exits {
		if e.Pool == nil {
			transits = append(transits, e.Address)
		}
	}
	used := p.nat || s.transits != nil || changed
	s.swept = s.swept && !changed && len(missing(s.transits, transits)) == 0
	if used && !s.swept {
		if errSweep := p.sweep(transits); errSweep != nil {
			return cmp.Or(err, errSweep)
		}
	}
	s.transits, s.swept = transits, true
	return err
}

// sweep deletes the conntrack entries of transit addresses that are gone, and
// those made while the rules were missing, which would never be translated.
func (f *family) sweep(transits []netip.Addr) error {
	live := setOf(transits)
	stale := flowFilter(func(flow *netlink.ConntrackFlow) bool {
		source := toAddr(flow.Forward.SrcIP)
		return f.transit.Contains(source) && (!live[source] || toAddr(flow.Reverse.DstIP) == source)
	})
	_, err := whole(func() (uint, error) {
		return netlink.ConntrackDeleteFilters(netlink.ConntrackTable, netlink.InetFamily(f.af), stale)
	})
	if err != nil {
		return fmt.Errorf("deleting old connections from conntrack: %w: check that the module nf_conntrack_netlink can be loaded", err)
	}
	return nil
}

type flowFilter func(*netlink.ConntrackFlow) bool

func (f flowFilter) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool { return f(flow) }

// An entry is something of weft's in one of the kernel's tables.
type entry interface {
	comparable
	fmt.Stringer
	add() error
	remove() error
}

// converge adds, in order, before it removes. It returns the first error.
func converge[E entry](have, want []E) (first error) {
	for _, e := range missing(want, have) {
		if err := e.add(); err != nil && first == nil {
			first = fmt.Errorf("adding %s: %w", e, err)
		}
	}
	for _, e := range missing(have, want) {
		if err := e.remove(); err != nil && !isGone(err) && first == nil {
			first = fmt.Errorf("removing %s: %w", e, err)
		}
	}
	return first
}

// missing returns those of all that are not among some.
func missing[E comparable](all, some []E) []E {
	set := setOf(some)
	return slices.DeleteFunc(slices.Clone(all), func(e E) bool { return set[e] })
}

func setOf[E comparable](list []E) map[E]bool {
	set := make(map[E]bool, len(list))
	for _, e := range list {
		set[e] = true
	}
	return set
}
