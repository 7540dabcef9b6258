package presence

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	pollEvery = 2 * time.Second
	patience  = 2 * time.Second
	// A caller waits less for a server that did not answer the last time either.
	shortPatience = 300 * time.Millisecond
)

// Peers are the other servers that hosts can follow. Nil has none.
type Peers struct {
	self     model.ServerName
	identity *pki.Credentials
	servers  func() []model.Server

	mu    sync.Mutex
	peers map[model.ServerName]*peer
	// confirmed is replaced at each poll, so that it forgets deleted hosts.
	confirmed map[model.HostName]int64
}

type peer struct {
	model.Server
	client *client.Client

	// The lock of Peers guards these.
	hosts       []*rpc.HostPresence // as it last listed them
	silentSince time.Time           // zero while it answers
	indirect    bool                // its last answer, if any, came through another server
}

// New returns the peers of the server self, which are those that servers lists.
func New(self model.ServerName, identity *pki.Credentials, servers func() []model.Server) *Peers {
	return &Peers{self: self, identity: identity, servers: servers}
}

// Run asks the peers regularly until ctx ends, so that [Peers.Confirmed] rises,
// and a server's silence is timed from its start.
func (p *Peers) Run(ctx context.Context) {
	defer p.update(nil)
	for {
		p.survey(ctx, 0, patience)
		p.tally()
		select {
		case <-time.After(pollEvery):
		case <-ctx.Done():
			return
		}
	}
}

// Census asks every peer at once which hosts it has, and which of those have yet to program a revision.
func (p *Peers) Census(ctx context.Context, revision int64) *Census {
	if p == nil {
		return &Census{}
	}
	return p.survey(ctx, revision, shortPatience)
}

// Confirmed returns a revision that a host has told some peer it has
// programmed. It asks nobody, so the host may be further by now.
func (p *Peers) Confirmed(host model.HostName) int64 {
	if p == nil {
		return 0
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.confirmed[host]
}

// Forward asks a peer on behalf of a server that cannot reach it.
func (p *Peers) Forward(ctx context.Context, req *rpc.ListPresenceRequest) (*rpc.ListPresenceResponse, error) {
	for _, to := range p.update(p.servers()) {
		if string(to.Name) == req.GetServer() {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			return to.client.Presence.ListPresence(ctx, req)
		}
	}
	return nil, fmt.Errorf("server %s knows no server %.80q", p.self, req.GetServer())
}

// update returns the peers among these servers, and forgets any others.
func (p *Peers) update(servers []model.Server) []*peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	next := map[model.ServerName]*peer{}
	for _, s := range servers {
		switch known := p.peers[s.Name]; {
		case s.ReadOnly || s.Name == p.self:
		case known != nil && slices.Equal(known.Addresses, s.Addresses):
			next[s.Name] = known
		default:
			// Another server at its address would forward the question to that address again.
			named := func(id pki.Identity) bool { return id.Name == string(s.Name) }
			next[s.Name] = &peer{Server: s, client: client.Among(p.identity, s.Addresses, named)}
		}
	}
	for name, old := range p.peers {
		if next[name] != old {
			old.client.Close()
		}
	}
	p.peers = next
	return slices.Collect(maps.Values(next))
}

func (p *Peers) survey(ctx context.Context, revision int64, patienceIfSilent time.Duration) *Census {
	var (
		census Census
		wg     sync.WaitGroup
	)
	all := p.update(p.servers())
	for _, asked := range all {
		p.mu.Lock()
		through, timeout := []*peer{asked}, patience
		if asked.indirect {
			// Two servers that cannot reach each other may both have the quorum, through a third.
			through = all
		}
		if !asked.silentSince.IsZero() {
			timeout = patienceIfSilent
		}
		p.mu.Unlock()
		wg.Go(func() {
			by, hosts := ask(ctx, timeout, through, &rpc.ListPresenceRequest{Server: string(asked.Name), Revision: revision})
			p.mu.Lock()
			defer p.mu.Unlock()
			switch {
			case by != nil:
				asked.hosts, asked.silentSince, asked.indirect = hosts, time.Time{}, by != asked
				census.Add(hosts)
			case !asked.silentSince.IsZero():
				census.addLost(asked.Name, time.Since(asked.silentSince), asked.hosts)
			default:
				if ctx.Err() == nil { // or it is the caller that has given up
					asked.silentSince, asked.indirect = time.Now(), true
				}
				census.addLost(asked.Name, 0, asked.hosts)
			}
		})
	}
	wg.Wait()
	return &census
}

// ask returns the first answer that any of the servers gives, or nil for both.
func ask(ctx context.Context, timeout time.Duration, servers []*peer, req *rpc.ListPresenceRequest) (by *peer, hosts []*rpc.HostPresence) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var (
		first sync.Once
		wg    sync.WaitGroup
	)
	for _, s := range servers {
		wg.Go(func() {
			if res, err := s.client.Presence.ListPresence(ctx, req); err == nil {
				first.Do(func() { by, hosts = s, res.GetHosts() })
				cancel()
			}
		})
	}
	wg.Wait()
	return by, hosts
}

func (p *Peers) tally() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.confirmed = map[model.HostName]int64{}
	for _, peer := range p.peers {
		for _, h := range peer.hosts {
			name := model.HostName(h.GetName())
			p.confirmed[name] = max(p.confirmed[name], h.GetConfirmed())
		}
	}
}
