package nla

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/steer"
)

// A pilot watches the paths to the busy peers, and steers their flows. It waits
// for nothing else in the agent.
type pilot struct {
	steering   *datapath.Steering
	noFailover bool
	woken      chan struct{}

	mu     sync.Mutex
	peers  map[model.HostID]*piloted
	due    map[model.HostID]time.Duration
	states int // how many peers have one
}

// maxRemembered is how many idle peers keep what is known of their paths. That takes 12 kB each.
const maxRemembered = 128

type piloted struct {
	state *steer.Peer // nil until there is traffic
	way   *way
}

// fresh returns the state of a peer that nothing is known of.
func (peer *piloted) fresh(g steer.Gauges) *steer.Peer {
	state := steer.NewPeer(datapath.Now(), g, peer.way.count, peer.way.unproven, rand.Uint64())
	state.Mirrored = peer.way.mirrored
	return state
}

// stateOf returns a peer's state, which it keeps from then on. The caller holds mu.
func (p *pilot) stateOf(peer *piloted, g steer.Gauges) *steer.Peer {
	if peer.state == nil {
		peer.state = peer.fresh(g)
		peer.state.NoFailover = p.noFailover
		p.states++
	}
	return peer.state
}

func (p *pilot) forget(peer *piloted) {
	if peer.state != nil {
		peer.state = nil
		p.states--
	}
}

func newPilot(steering *datapath.Steering, noFailover bool) *pilot {
	return &pilot{steering: steering, noFailover: noFailover, woken: make(chan struct{}, 1), peers: map[model.HostID]*piloted{}, due: map[model.HostID]time.Duration{}}
}

// release lets go of the flows whose paths are about to be others. Their numbers would be of those.
func (p *pilot) release(ways map[model.HostID]*way) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, peer := range p.peers {
		if w := ways[id]; w != nil && w.digest == peer.way.digest {
			peer.way = w
			continue
		}
		p.forget(peer)
		delete(p.peers, id)
		delete(p.due, id)
		p.steering.With(id, func(g steer.Gauges) {
			for i := range steer.Buckets {
				g.Steer(i, -1, 0, 0)
			}
		})
	}
}

// adopt takes on the peers that the datapath has new routes to.
func (p *pilot) adopt(ways map[model.HostID]*way) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, w := range ways {
		if p.peers[id] != nil {
			continue
		}
		p.steering.With(id, func(g steer.Gauges) {
			if p.peers[id] = (&piloted{way: w}); g.Watch(false) || len(ways) <= maxRemembered {
				p.schedule(id)
			}
		})
	}
}

// knows reports whether a host is a peer.
func (p *pilot) knows(id model.HostID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peers[id] != nil
}

// schedule has a peer looked at now. The caller holds mu.
func (p *pilot) schedule(id model.HostID) {
	p.due[id] = 0
	select {
	case p.woken <- struct{}{}:
	default:
	}
}

// sent says that there is traffic to a peer that is not being watched.
func (p *pilot) sent(id model.HostID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.peers[id] != nil {
		p.schedule(id)
	}
}

// sweep makes up for notices that were lost.
func (p *pilot) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id := range p.peers {
		if _, due := p.due[id]; !due {
			p.steering.With(id, func(g steer.Gauges) {
				if g.Watch(false) {
					p.schedule(id)
				}
			})
		}
	}
}

// run steps each peer when it is due, until ctx ends.
func (p *pilot) run(ctx context.Context) {
	timer := time.NewTimer(0)
	for {
		select {
		case <-timer.C:
		case <-p.woken:
		case <-ctx.Done():
			return
		}
		if next := p.step(); next != 0 {
			timer.Reset(next - datapath.Now())
		}
	}
}

// step returns when the next peer is due; 0 if none is.
func (p *pilot) step() (next time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	began := datapath.Now()
	for id, due := range p.due {
		if due <= began {
			due = 0
			p.steering.With(id, func(g steer.Gauges) {
				state := p.stateOf(p.peers[id], g)
				now := datapath.Now()
				due = state.Step(now, g, func(probe steer.Probe) { p.steering.Ask(id, now, probe) })
				if due-now >= steer.Tick {
					due = (due + steer.Tick/2).Truncate(steer.Tick) // so that all calm peers share one wake-up
				}
			})
			p.due[id] = due
		}
		if due == 0 {
			if delete(p.due, id); p.states-len(p.due) > maxRemembered {
				p.forget(p.peers[id])
			}
		} else {
			next = min(cmp.Or(next, due), due)
		}
	}
	return next
}

// A peerStatus describes the paths to one peer.
type peerStatus struct {
	way     *way
	paths   []steer.Status
	watched bool
}

// unanswered reports whether nothing is known of any path. A watched peer is then
// silent: no path of it counts as dead, since none does better.
func unanswered(paths []steer.Status) bool {
	return !slices.ContainsFunc(paths, func(s steer.Status) bool { return s.State != steer.Untried })
}

// wake has the peers that match probed, even if they are idle.
func (p *pilot) wake(match func(model.Host) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, peer := range p.peers {
		if match(peer.way.host) {
			p.steering.With(id, func(g steer.Gauges) { p.stateOf(peer, g).Wake(datapath.Now()) })
			p.schedule(id)
		}
	}
}

// answering returns those of the peers that match which have just answered a probe, and has the others probed.
func (p *pilot) answering(match func(model.Host) bool) (hosts []model.HostID) {
	const lately = 300 * time.Millisecond
	p.mu.Lock()
	defer p.mu.Unlock()
	now := datapath.Now()
	for id, peer := range p.peers {
		if !match(peer.way.host) {
			continue
		}
		p.steering.With(id, func(g steer.Gauges) {
			asked, _ := g.Summary()
			if now-asked < lately {
				hosts = append(hosts, id)
			}
			if now-asked > lately/2 {
				p.stateOf(peer, g).Wake(datapath.Now())
				p.schedule(id)
			}
		})
	}
	return hosts
}

// status describes the peers that match, by name.
func (p *pilot) status(match func(model.Host) bool) (all []peerStatus) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, peer := range p.peers {
		if match(peer.way.host) {
			p.steering.With(id, func(g steer.Gauges) {
				paths, watched := cmp.Or(peer.state, peer.fresh(g)).Status(datapath.Now(), g)
				all = append(all, peerStatus{peer.way, paths, watched})
			})
		}
	}
	slices.SortFunc(all, func(a, b peerStatus) int { return cmp.Compare(a.way.host.Name, b.way.host.Name) })
	return all
}
