//go:build bench

package scale

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

// bind makes the layout's nth binding, in a call of its own from the port's new host.
func (c *cluster) bind(n int) error {
	p, host := c.binding(n)
	res, err := c.agents[host].client.Directory.Bind(c.ctx, &rpc.BindRequest{Port: string(p.name()), Move: true})
	if got := res.GetPort().GetBinding().GetHost(); err == nil && got != string(hostName(host)) {
		return fmt.Errorf("%s is bound to %q, not to %s", p.name(), got, hostName(host))
	}
	return err
}

// reserve returns the first of the layout's next bindings.
func (c *cluster) reserve(count int) (first int) {
	c.bindings += count
	return c.bindings - count
}

// store makes bindings as fast as the server takes them.
func (c *cluster) store(what string, count int) {
	first, m := c.reserve(count), c.settled()
	each(c.t, count, c.hosts/2, func(i int) error { return c.bind(first + i) })
	say(c.t, "%s: %.0f a second (%s)", what, float64(count)/time.Since(m.began).Seconds(), m)
}

// verify checks that the latest binding of each port has reached its host.
func (c *cluster) verify() {
	first := c.bindings - c.ports()
	each(c.t, c.ports(), 2, func(i int) error {
		p, host := c.binding(first + i)
		if got, _ := c.agents[host].Port(p.name()); got.Binding.Host != hostName(host) {
			return fmt.Errorf("%s has %s on %q, not on itself", hostName(host), p.name(), got.Binding.Host)
		}
		return nil
	})
}

// A change is a move on its way to the hosts that it concerns.
type change struct {
	to model.HostName

	mu      sync.Mutex
	unaware map[int]bool
	spread  chan struct{}
}

func (c *cluster) arrived(host int, ports []model.Port) {
	watched := *c.watched.Load()
	for i := range ports {
		if ch := watched[ports[i].Name]; ch != nil && ports[i].Binding.Host == ch.to {
			ch.mu.Lock()
			if ch.unaware[host] {
				if delete(ch.unaware, host); len(ch.unaware) == 0 {
					close(ch.spread)
				}
			}
			ch.mu.Unlock()
		}
	}
}

// expect finds whom the nth binding will concern: the new host, and all that hold the port.
func (c *cluster) expect(n int) (*change, error) {
	p, to := c.binding(n)
	ch := &change{to: hostName(to), unaware: map[int]bool{to: true}, spread: make(chan struct{})}
	name := p.name()
	if p.network == large { // as many hosts talk to it as to another
		for range tenantHosts - 2 {
			if err := c.agents[rand.N(c.hosts)].Lookup(c.ctx, model.Query{Port: name}); err != nil {
				return nil, err
			}
		}
	}
	for moves := range p.count {
		if _, held := c.agents[c.host(p, moves)].Port(name); held {
			ch.unaware[c.host(p, moves)] = true
		}
	}
	return ch, nil
}

// spread times moves from their call until the last host concerned has them.
func (c *cluster) spread(rate float64) {
	first, changes := c.reserve(calls(rate)), make([]*change, calls(rate))
	if len(changes) > c.ports() {
		c.t.Fatalf("%d ports are too few for each to move only once: shorten -bench.span", c.ports())
	}
	each(c.t, len(changes), 16, func(i int) (err error) {
		changes[i], err = c.expect(first + i)
		return err
	})
	watched, concerned := map[model.PortName]*change{}, 0
	for i, ch := range changes {
		p, _ := c.binding(first + i)
		watched[p.name()], concerned = ch, concerned+len(ch.unaware)
	}
	c.syncAll()
	c.watched.Store(&watched)
	defer c.watched.Store(&map[model.PortName]*change{})

	m := c.settled()
	took := pace(c.t, len(changes), rate, func(i int) error {
		if err := c.bind(first + i); err != nil {
			return err
		}
		select {
		case <-changes[i].spread:
			return nil
		case <-time.After(rig.Patience()):
			p, _ := c.binding(first + i)
			return fmt.Errorf("the move of %s has not reached every host", p.name())
		}
	})
	say(c.t, "%.0f moves a second, each to %.1f hosts: %s (%s)", rate, float64(concerned)/float64(len(changes)), took, m)
}
