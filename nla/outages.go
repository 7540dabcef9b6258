package nla

import (
	"cmp"
	"context"
	"slices"
	"time"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/nla/internal/datapath"
)

// reportOutages keeps the servers told of the failed paths, until ctx ends.
func (a *agent) reportOutages(ctx context.Context) {
	var told []model.Outage
	for pause.For(ctx, time.Second) {
		if now := a.pilot.outages(); !slices.Equal(now, told) {
			told = now
			a.resolver.ReportOutages(now)
		}
	}
}

// outages lists the failed paths to the peers that are being watched. What is known of the others is old.
func (p *pilot) outages() (all []model.Outage) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := datapath.Now()
	for id := range p.due {
		if peer := p.peers[id]; peer.state != nil {
			if failed := peer.state.Failed(now); failed != 0 {
				all = append(all, model.Outage{Peer: peer.way.host.Name, Paths: peer.way.count, Failed: uint32(failed)})
			}
		}
	}
	slices.SortFunc(all, func(a, b model.Outage) int { return cmp.Compare(a.Peer, b.Peer) })
	return all[:min(len(all), model.MaxOutages)]
}
