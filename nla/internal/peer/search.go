package peer

import (
	"context"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"weft/internal/model"
)

// A search costs the same however many ports are sought: it goes round a
// network's hosts, and each call carries all that its host has yet to be asked.
const (
	// How many calls a second a host makes, after a burst.
	callRate  = 200
	callBurst = 1024
	// How many are under way at once. Dead hosts in one network leave room for the others.
	maxCalls           = 64
	maxCallsPerNetwork = 32
)

// errBusy says that a host is to be asked again.
var errBusy = errors.New("this host is asked too much")

// A hostSet has a bit for each host's id.
type hostSet [model.MaxHosts/64 + 1]uint64

func (s *hostSet) add(id model.HostID)      { s[id/64] |= 1 << (id % 64) }
func (s *hostSet) remove(id model.HostID)   { s[id/64] &^= 1 << (id % 64) }
func (s *hostSet) has(id model.HostID) bool { return s[id/64]&(1<<(id%64)) != 0 }

// after returns the member that follows an id, in a circle; 0 if there is none.
func (s *hostSet) after(id model.HostID) model.HostID {
	at := int(id) + 1
	for range len(s) + 1 {
		word := at / 64 % len(s)
		if rest := s[word] >> (at % 64); rest != 0 {
			return model.HostID(word*64 + at%64 + bits.TrailingZeros64(rest))
		}
		at = (word + 1) * 64
	}
	return 0
}

// A quest is the search for one port.
type quest struct {
	query model.Query
	// todo has the hosts to ask, and leads those of them that are likely to have the port.
	todo  hostSet
	leads []model.HostID

	asked, silent hostSet
	open          int        // calls under way
	best          model.Port // zero until a host knows of one
	done          chan struct{}
}

func newQuest(query model.Query, self model.HostID, hosts hostSet, leads []model.HostID) *quest {
	q := &quest{query: query, todo: hosts, done: make(chan struct{})}
	q.todo.remove(self)
	q.asked.add(self)
	for _, id := range leads {
		q.follow(id)
	}
	return q
}

// follow has a host asked before all others.
func (q *quest) follow(id model.HostID) {
	if id != 0 && id <= model.MaxHosts && !q.asked.has(id) {
		q.todo.add(id)
		q.leads = append(q.leads, id)
	}
}

// hear takes in a host's answer, and reports whether the quest is over. Only a
// port's own host ends it early; another's word stands if that one is silent.
func (q *quest) hear(from model.HostID, ports []model.Port, err error) (over bool) {
	q.open--
	if errors.Is(err, errBusy) {
		q.todo.add(from)
	} else if err != nil {
		q.silent.add(from)
	}
	for _, p := range ports {
		switch {
		case !q.query.Matches(p):
		case p.Binding.HostID == from && (p.Name != q.best.Name || !q.best.Binding.Newer(p.Binding)):
			q.best = p
			return true
		case q.best.Name == "" || p.Binding.Newer(q.best.Binding):
			q.best = p
			q.follow(p.Binding.HostID)
		}
	}
	return q.silent.has(q.best.Binding.HostID) || q.open == 0 && q.todo == hostSet{}
}

// A circuit has the quests in one network.
type circuit struct {
	quests  []*quest
	at      model.HostID
	led     bool // the last call followed a lead
	changed chan struct{}
}

// next returns the host to call, and the quests that the call is for. Leads get
// only every other turn, or new quests would keep old ones from getting round.
func (c *circuit) next() (host model.HostID, quests []*quest) {
	var todo hostSet
	for _, q := range c.quests {
		for i, word := range q.todo {
			todo[i] |= word
		}
		q.leads = slices.DeleteFunc(q.leads, func(id model.HostID) bool { return !q.todo.has(id) })
		if len(q.leads) > 0 && !c.led {
			host = q.leads[len(q.leads)-1]
		}
	}
	if c.led = host != 0; !c.led {
		if host = todo.after(c.at); host == 0 {
			return 0, nil
		}
		c.at = host
	}
	for _, q := range c.quests {
		if q.todo.has(host) && len(quests) < model.MaxQueries {
			q.todo.remove(host)
			q.asked.add(host)
			q.open++
			quests = append(quests, q)
		}
	}
	return host, quests
}

func (c *circuit) end(q *quest) {
	if i := slices.Index(c.quests, q); i >= 0 {
		c.quests = slices.Delete(c.quests, i, i+1)
		close(q.done)
	}
	c.wake()
}

func (c *circuit) wake() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

// A searcher runs all of a host's quests.
type searcher struct {
	ask   func(context.Context, model.HostID, []model.Query) ([]model.Port, error)
	pace  *rate.Limiter
	calls *semaphore.Weighted

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	circuits map[model.NetworkName]*circuit
}

func newSearcher(ask func(context.Context, model.HostID, []model.Query) ([]model.Port, error)) *searcher {
	s := &searcher{ask: ask, pace: rate.NewLimiter(callRate, callBurst), calls: semaphore.NewWeighted(maxCalls), circuits: map[model.NetworkName]*circuit{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

func (s *searcher) close() {
	s.stop()
	s.running.Wait()
}

// seek returns what the quests have found when they are over, or when ctx is.
func (s *searcher) seek(ctx context.Context, quests []*quest) (ports []model.Port) {
	quests = slices.DeleteFunc(quests, func(q *quest) bool { return q.todo == hostSet{} })
	circuits := make([]*circuit, len(quests))
	s.mu.Lock()
	for i, q := range quests {
		circuits[i] = s.circuitOf(networkOf(q.query))
		circuits[i].quests = append(circuits[i].quests, q)
		circuits[i].wake()
	}
	s.mu.Unlock()

	for i, q := range quests {
		select {
		case <-q.done:
		case <-ctx.Done():
		case <-s.ctx.Done():
		}
		s.mu.Lock()
		circuits[i].end(q)
		s.mu.Unlock()
		if q.best.Name != "" {
			ports = append(ports, q.best)
		}
	}
	return ports
}

// networkOf returns nothing for a number, which tells its host.
func networkOf(q model.Query) model.NetworkName {
	if q.Port != "" {
		return q.Port.Network()
	}
	return q.Network
}

// circuitOf needs mu. Hosts start at different places, so that they don't all call the same one.
func (s *searcher) circuitOf(network model.NetworkName) *circuit {
	c := s.circuits[network]
	if c == nil {
		c = &circuit{at: rand.N[model.HostID](model.MaxHosts), changed: make(chan struct{}, 1)}
		s.circuits[network] = c
		s.running.Go(func() { s.run(network, c) })
	}
	return c
}

// run makes a circuit's calls, until it has no quests. Circuits take turns.
func (s *searcher) run(network model.NetworkName, c *circuit) {
	own := semaphore.NewWeighted(maxCallsPerNetwork)
	for s.await(network, c) && own.Acquire(s.ctx, 1) == nil && s.pace.Wait(s.ctx) == nil && s.calls.Acquire(s.ctx, 1) == nil {
		s.mu.Lock()
		host, quests := c.next()
		s.mu.Unlock()
		s.running.Go(func() {
			defer own.Release(1)
			defer s.calls.Release(1)
			if host != 0 {
				s.call(c, host, quests)
			}
		})
	}
}

// await reports that a circuit has a call to make, or else closes it.
func (s *searcher) await(network model.NetworkName, c *circuit) bool {
	for {
		s.mu.Lock()
		over, due := len(c.quests) == 0, slices.ContainsFunc(c.quests, func(q *quest) bool { return q.todo != hostSet{} })
		if over {
			delete(s.circuits, network)
		}
		s.mu.Unlock()
		if over || due {
			return due
		}
		select {
		case <-c.changed:
		case <-s.ctx.Done():
			return false
		}
	}
}

func (s *searcher) call(c *circuit, host model.HostID, quests []*quest) {
	queries := make([]model.Query, len(quests))
	for i, q := range quests {
		queries[i] = q.query
	}
	ports, err := s.ask(s.ctx, host, queries)

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range quests {
		select {
		case <-q.done:
		default:
			if q.hear(host, ports, err) {
				c.end(q)
			}
		}
	}
	c.wake()
}
