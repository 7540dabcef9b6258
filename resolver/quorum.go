package resolver

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
)

// seekEvery is how often a host that follows a read-only server asks the others.
const seekEvery = time.Second

var (
	errReadOnly = errors.New("the server is read-only: it has no quorum, nor has any other that this host can reach")
	errMoving   = errors.New("the server has lost the quorum; moving to one that has it")
)

// A vetted stream takes in what its server says of itself and the others. It
// ends rather than go read-only, if there is a better server.
type vetted struct {
	stream
	ctx      context.Context
	resolver *Resolver
	readOnly bool
	// adrift wakes [vetted.seek].
	adrift chan struct{}
}

func (v *vetted) Receive() (*rpc.FollowResponse, error) {
	part, err := v.stream.Receive()
	if err != nil {
		return nil, err
	}
	if part.GetServers() != nil {
		v.resolver.learnServers(part.GetServers())
	}
	was := v.readOnly
	if v.readOnly = part.GetReadOnly(); v.readOnly && !was && v.resolver.client.FindQuorum(v.ctx) {
		return nil, errMoving
	}
	if v.readOnly {
		select {
		case v.adrift <- struct{}{}:
		default:
		}
	}
	return part, nil
}

// seek asks the other servers for as long as this one is read-only, and fails when one is not.
func (v *vetted) seek() error {
	for {
		select {
		case <-v.adrift:
		case <-v.ctx.Done():
			return nil
		}
		for {
			select {
			case <-time.After(seekEvery/2 + rand.N(seekEvery)):
			case <-v.ctx.Done():
				return nil
			}
			if !v.resolver.isReadOnly() {
				break
			}
			if v.resolver.client.FindQuorum(v.ctx) {
				return errMoving
			}
		}
	}
}

func (r *Resolver) isReadOnly() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state.ReadOnly
}

// heard returns the state that follows a server's response. The caller holds mu.
func (r *Resolver) heard(res *rpc.FollowResponse) State {
	switch {
	case !res.GetReadOnly():
		if r.state.Offline != nil {
			r.log.Info("in touch with a server", "revision", res.GetRevision())
		}
		return State{}
	case r.state.ReadOnly:
		return State{Offline: errReadOnly, OfflineSince: r.state.OfflineSince, ReadOnly: true}
	}
	r.log.Warn("forwarding goes on, but nothing can change", "err", errReadOnly)
	return State{Offline: errReadOnly, OfflineSince: time.Now(), ReadOnly: true}
}

// secondOpinion asks the other hosts for the ports that read-only servers do not
// know to run. Those cannot have heard of a guest that has started since.
func (r *Resolver) secondOpinion(ctx context.Context, queries []model.Query) {
	if r.AskPeers == nil || !r.isReadOnly() {
		return
	}
	if open, _ := r.triage(queries); open != nil {
		_ = r.askPeers(ctx, open) // if nobody knows better, the server was right
	}
}

func (r *Resolver) learnServers(list []*rpc.Server) {
	var servers []model.Server
	for _, m := range list {
		if s, faults := m.Model(); faults == nil {
			servers = append(servers, s)
		}
	}
	if err := r.client.Learn(servers); err != nil {
		r.log.Warn("saving the list of servers", "err", err)
	}
}
