package nla

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/nla/internal/roster"
	"weft/resolver"
)

// A chore names work that needs other machines. It is begun once, and is called
// off as soon as the state of things no longer calls for it.
type chore struct {
	verb     string
	port     model.PortName
	binding  model.Binding
	ifindex  int
	stranger stranger
	detail   string
}

type chores map[chore]func(context.Context)

// wantedChores works out what the state of things calls for.
func (a *agent) wantedChores(known resolver.State) chores {
	a.ledger.mu.Lock()
	defer a.ledger.mu.Unlock()
	want, hasGuest := chores{}, map[model.PortName]bool{}
	for ifindex, s := range a.ledger.strangers {
		want[chore{verb: "identify", ifindex: ifindex, stranger: s}] = func(ctx context.Context) { a.identify(ctx, ifindex, s) }
	}
	for _, g := range a.roster.Load().Guests {
		hasGuest[g.Port] = true
		add := func(verb string, do func(context.Context, roster.Guest), b model.Binding) {
			want[chore{verb: verb, port: g.Port, ifindex: g.Ifindex, binding: b}] = func(ctx context.Context) { do(ctx, g) }
		}
		port := known.View.Ports[g.Port]
		b := port.Binding
		if groups, ok := (*a.joins.current.Load())[stayOf(g)]; ok && b.Host == a.name && known.Offline == nil && !slices.Equal(groups, port.Multicast) {
			want[chore{verb: "report joins", port: g.Port, binding: b, detail: fmt.Sprint(groups)}] = func(ctx context.Context) { a.reportJoins(ctx, g.Port, groups) }
		}
		switch origin, moved := a.ledger.origins[g.Port]; {
		case g.Stage == roster.Incoming && b.Bound() && b.Host != a.name:
			a.ledger.origins[g.Port] = b.Host
			want[chore{verb: "prefetch", port: g.Port, binding: b}] = func(ctx context.Context) { a.prefetch(ctx, g.Port, b.Host) }
		case moved && b.Host == a.name:
			want[chore{verb: "fetch", port: g.Port}] = func(ctx context.Context) { a.fetchLast(ctx, g.Port, origin) }
		}
		switch {
		case g.Port == "":
		case g.Stage == roster.Starting:
			add("start", a.start, model.Binding{})
		case g.Stage == roster.Incoming:
			add("await", a.await, b)
		case g.Automatic && !b.Bound():
			add("retake", a.start, b)
		}
	}
	maps.DeleteFunc(a.ledger.origins, func(port model.PortName, _ model.HostName) bool { return !hasGuest[port] })
	for port, heir := range a.ledger.heirs {
		if !hasGuest[port] {
			want[chore{verb: "bequeath", port: port}] = func(ctx context.Context) { a.bequeath(ctx, port, heir) }
		}
	}
	for name, port := range known.View.Ports {
		b := port.Binding
		if b.Host != a.name {
			continue
		}
		if _, unknown := known.News[name]; unknown {
			want[chore{verb: "register", port: name, binding: b}] = func(ctx context.Context) { a.register(ctx, name, b) }
			want[chore{verb: "announce", port: name, binding: b}] = func(ctx context.Context) { a.announce(ctx, name) }
		} else if known.Offline == nil && !hasGuest[name] && !a.ledger.held(name) {
			// Its device is gone, the host has rebooted, or an attach was cut short.
			want[chore{verb: "free", port: name, binding: b}] = func(ctx context.Context) {
				persist(ctx, func() error { return a.free(ctx, name, b) })
			}
		}
	}
	a.addRestoreChores(want, known)
	return want
}

// doChores keeps exactly the wanted chores running, until ctx ends.
func (a *agent) doChores(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	begun := map[chore]context.CancelFunc{}
	var last resolver.State
	for edited := true; ; {
		known, news := a.resolver.State()
		if known.View != nil && (edited || known.View != last.View || (known.Offline == nil) != (last.Offline == nil)) {
			want := a.wantedChores(known)
			for c, callOff := range begun {
				if want[c] == nil {
					callOff()
					delete(begun, c)
				}
			}
			for c, do := range want {
				if begun[c] == nil {
					ctx, callOff := context.WithCancel(ctx)
					begun[c] = callOff
					running.Go(func() { do(ctx) })
				}
			}
		}
		last, edited = known, false
		select {
		case <-news:
		case <-a.ledger.changed:
			edited = true
		case <-ctx.Done():
			return
		}
	}
}

// persist tries, ever more slowly, until it succeeds or ctx ends.
func persist(ctx context.Context, try func() error) {
	const first, longest = 50 * time.Millisecond, 2 * time.Second
	for wait := first; try() != nil && pause.For(ctx, wait); {
		wait = min(2*wait, longest)
	}
}
