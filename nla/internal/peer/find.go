package peer

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/internal/rpc"
)

const (
	// How many calls a second a host answers, with twice as many in a burst.
	answerRate        = 2000
	answerRatePerHost = 2 * callRate

	// A host that has just found a guest here is asked first, for this long: it has the one to answer.
	maxLeads     = 8
	leadLifetime = 30 * time.Second

	maxQueryBytes = 256
	maxPortBytes  = 4 << 10
)

// A finder is what Peers keeps for lookups without a server.
type finder struct {
	*searcher
	answers *rate.Limiter

	mu      sync.Mutex
	index   *index
	callers map[model.HostName]*rate.Limiter
	leads   []lead // the latest last
}

type lead struct {
	host model.HostID
	at   time.Time
}

// Find asks other hosts for ports of partial networks, and returns those that they know.
func (p *Peers) Find(ctx context.Context, queries []model.Query) []model.Port {
	x, leads := p.indexed(), p.leads()
	var quests []*quest
	for _, q := range queries {
		if hosts := x.hosts[networkOf(q)]; hosts != nil {
			quest := newQuest(q, x.self, *hosts, leads)
			if known, ok := x.find(q); ok {
				quest.follow(known.Binding.HostID)
			}
			quests = append(quests, quest)
		} else if q.Number.Host != 0 {
			quests = append(quests, newQuest(q, x.self, hostSet{}, []model.HostID{q.Number.Host}))
		}
	}
	return p.finder.seek(ctx, quests)
}

// Expect has a host asked first by the next searches.
func (p *Peers) Expect(host model.HostID) {
	f := &p.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	f.leads = append(slices.DeleteFunc(f.leads, func(l lead) bool { return l.host == host }), lead{host, time.Now()})
	f.leads = f.leads[max(0, len(f.leads)-maxLeads):]
}

func (p *Peers) leads() (hosts []model.HostID) {
	f := &p.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range f.leads {
		if time.Since(l.at) < leadLifetime {
			hosts = append(hosts, l.host)
		}
	}
	return hosts
}

// indexed returns the index of the present view.
func (p *Peers) indexed() *index {
	f := &p.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	if view := p.agent.View(); f.index == nil || f.index.view != view {
		f.index = newIndex(view, model.HostName(p.credentials.Name()))
	}
	return f.index
}

// Tidy lets go of what only a search needs.
func (p *Peers) Tidy() {
	f := &p.finder
	f.mu.Lock()
	defer f.mu.Unlock()
	f.index = nil
	clear(f.callers)
}

func (p *Peers) ask(ctx context.Context, id model.HostID, queries []model.Query) (ports []model.Port, _ error) {
	ctx, cancel := context.WithTimeout(ctx, p.patience)
	defer cancel()
	x := p.indexed()
	if x.names[id] == "" {
		return nil, fmt.Errorf("the cluster has no host %d", id)
	}
	var req rpc.FindRequest
	for _, q := range queries {
		req.Queries = append(req.Queries, rpc.FromQuery(q))
	}
	client := rpc.NewPeerServiceClient(p.http, "https://"+string(x.names[id]), connect.WithReadMaxBytes(model.MaxQueries*maxPortBytes))
	res, err := client.Find(ctx, &req)
	if connect.CodeOf(err) == connect.CodeResourceExhausted {
		return nil, errBusy
	}
	for _, m := range res.GetPorts() {
		port, faults := m.Model()
		if b := port.Binding; faults == nil && x.names[b.HostID] == b.Host {
			ports = append(ports, port)
		}
	}
	return ports, err
}

// admit holds each caller to its share first, so that one can't use up the others'.
func (f *finder) admit(caller model.HostName) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.callers[caller] == nil {
		f.callers[caller] = rate.NewLimiter(answerRatePerHost, 2*answerRatePerHost)
	}
	return f.callers[caller].Allow() && f.answers.Allow()
}

func (s service) Find(ctx context.Context, req *rpc.FindRequest) (*rpc.FindResponse, error) {
	if len(req.GetQueries()) > model.MaxQueries {
		return nil, connect.NewError(connect.CodeInvalidArgument, fmt.Errorf("there are more than %d queries", model.MaxQueries))
	}
	caller := callerOf(ctx)
	if !s.finder.admit(caller) {
		return nil, connect.NewError(connect.CodeResourceExhausted, errBusy)
	}
	var res rpc.FindResponse
	x, given := s.indexed(), map[model.PortName]bool{}
	for _, m := range req.GetQueries() {
		q, err := m.Model()
		if err != nil {
			return nil, connect.NewError(connect.CodeInvalidArgument, err)
		}
		if port, ok := x.find(q); ok && !given[port.Name] {
			given[port.Name], res.Ports = true, append(res.Ports, rpc.FromPort(port))
			if port.Binding.HostID == x.self {
				s.Expect(x.view.Hosts[caller].ID)
			}
		}
	}
	return &res, nil
}
