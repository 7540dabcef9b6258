package steer

import "time"

// detourLasts is how long a switch is taken to go on carrying a dead path's frames.
const detourLasts = 2 * retryEvery

// heed takes in the paths that switches have rerouted. Such a path is dead at
// once, and stays so while its frames come that way. It reports whether there were any.
func (p *Peer) heed(now time.Duration, g Gauges, ask func(Probe)) bool {
	rerouted := g.TakeRerouted() & p.every()
	fresh := rerouted & p.where(func(a *path) bool { return a.state != Dead })
	for i := range rerouted.all() {
		a := &p.paths[i]
		if fresh.has(i) {
			a.die(now)
		}
		a.changedAt, a.fitSince, a.reroutedAt = now, 0, now
	}
	if fresh == 0 {
		return rerouted != 0
	}

	p.usedAt, p.returns = now, p.returns&^fresh
	for i := range fresh.all() {
		if onto := g.Detour(i); !p.Mirrored && onto >= 0 && p.live().has(onto) {
			p.follow(now, g, i, onto)
		}
	}
	p.place(now, g)
	// The switch reroutes these too, which tells a peer that has sent all and heard nothing.
	p.askAll(now, fresh, ask)
	return true
}

// follow moves a path's buckets to the one that a switch has chosen for them.
func (p *Peer) follow(now time.Duration, g Gauges, from, onto int) {
	for i := range p.buckets {
		if p.buckets[i].path == from {
			p.move(now, g, i, onto, true)
		}
	}
}

// lastResort returns, if no path is live, the dead ones whose frames still arrive by a detour.
func (p *Peer) lastResort(now time.Duration) Set {
	if p.live() != 0 {
		return 0
	}
	return p.where(func(a *path) bool { return a.reroutedAt > max(0, now-detourLasts, p.doubt.since-1) })
}
