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
	steering *datapath.Steering
	woken    chan struct{}

	mu    sync.Mutex
	peers map[model.HostID]*piloted
	due   map[model.HostID]time.Duration
}

type piloted struct {
	*steer.Peer
	way *way
}

func newPilot(steering *datapath.Steering) *pilot {
	return &pilot{steering: steering, woken: make(chan struct{}, 1), peers: map[model.HostID]*piloted{}, due: map[model.HostID]time.Duration{}}
}

// release lets go of the flows whose paths are about to be others. Their numbers would be of those.
func (p *pilot) release(ways map[model.HostID]*way) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, peer := range p.peers {
		if w := ways[id]; w == peer.way || w != nil && slices.Equal(w.paths, peer.way.paths) {
			peer.way = w
			continue
		}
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
		var unproven steer.Set
		for i, path := range w.paths {
			if path.Unproven {
				unproven |= 1 << i
			}
		}
		p.steering.With(id, func(g steer.Gauges) {
			peer := steer.NewPeer(datapath.Now(), g, len(w.paths), unproven, rand.Uint64())
			peer.Mirrored, p.peers[id] = w.paths[0].Mirrored, &piloted{peer, w}
			p.schedule(id)
		})
	}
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
				now := datapath.Now()
				due = p.peers[id].Step(now, g, func(probe steer.Probe) { p.steering.Ask(id, now, probe) })
				if due-now >= steer.Tick {
					due = (due + steer.Tick/2).Truncate(steer.Tick) // so that all calm peers share one wake-up
				}
			})
			p.due[id] = due
		}
		if due == 0 {
			delete(p.due, id)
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

// wake has the peers that match probed, even if they are idle.
func (p *pilot) wake(match func(model.Host) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, peer := range p.peers {
		if match(peer.way.host) {
			peer.Wake(datapath.Now())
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
				peer.Wake(now)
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
				paths, watched := peer.Status(datapath.Now(), g)
				all = append(all, peerStatus{peer.way, paths, watched})
			})
		}
	}
	slices.SortFunc(all, func(a, b peerStatus) int { return cmp.Compare(a.way.host.Name, b.way.host.Name) })
	return all
}
