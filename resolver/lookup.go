package resolver

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"weft/internal/model"
)

const (
	// A server that is silent for hedgeAfter is not waited for alone, nor are both after peersAfter.
	hedgeAfter = 10 * time.Millisecond
	peersAfter = 300 * time.Millisecond

	// A query that found no running port is not repeated for negativeTTL, unless the directory moves on.
	negativeTTL  = 200 * time.Millisecond
	maxNegatives = 4096

	maxCapacity = 8192
	maxKept     = 8192
)

// Lookup returns when the view has what the directory knows of the queries,
// which may be nothing. For a network that is whole, or not followed yet, that
// is [Resolver.Sync]. Calls that overlap share requests. If it fails, the view
// still has whatever was found.
func (r *Resolver) Lookup(ctx context.Context, queries ...model.Query) error {
	open, streamed := r.triage(queries)
	err := r.askAll(ctx, open)
	if len(open) > 0 && len(streamed) > 0 {
		_, streamed = r.triage(streamed) // a number may have been found
	}
	if len(streamed) == 0 {
		return err
	}
	if failure := r.Sync(ctx); failure != nil {
		return errors.Join(err, failure)
	}
	open, _ = r.triage(streamed) // a network may have come, in part
	return errors.Join(err, r.askAll(ctx, open))
}

// Keep lists the ports that are always in the view, if they exist and their
// networks are followed. After a Sync, it has them. Only the first 8,192 count.
func (r *Resolver) Keep(ports []model.PortName) {
	ports = slices.DeleteFunc(slices.Clone(ports), func(name model.PortName) bool {
		_, err := model.ParsePortName(string(name))
		return err != nil
	})
	r.tell(func() { r.table.keep(ports[:min(len(ports), maxKept)]) })
}

// Port returns what the view has of one port. Unlike State, it never has to make the view.
func (r *Resolver) Port(name model.PortName) (model.Port, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, left := r.table.leftovers[name]; left && r.table.view != nil {
		p, ok := r.table.show().Ports[name]
		return p, ok
	}
	if e := r.table.ports[name]; e != nil {
		return r.table.withNews(e), true
	}
	return model.Port{}, false
}

func (r *Resolver) capacity() int { return min(max(r.Capacity, 1), maxCapacity) }

// triage returns the queries that a server must be asked, and those that the stream may settle.
func (r *Resolver) triage(queries []model.Query) (open, streamed []model.Query) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range queries {
		q := &queries[i]
		e, lookup, stream := r.table.standing(q)
		if e != nil {
			r.table.refresh(e)
		}
		if lookup && !r.table.runs(e) && !r.negatives.has(q, r.table.revision) {
			if open == nil {
				open = make([]model.Query, 0, len(queries)-i)
			}
			open = append(open, *q)
		}
		if stream {
			streamed = append(streamed, *q)
		}
	}
	return open, streamed
}

// negatives are the queries that found no running port, and when.
type negatives struct {
	revision int64 // of the stream, at that time
	asked    map[model.Query]time.Time
}

func (n *negatives) has(q *model.Query, revision int64) bool {
	if n.revision != revision || len(n.asked) == 0 {
		return false
	}
	at, ok := n.asked[*q]
	return ok && time.Since(at) < negativeTTL
}

func (n *negatives) add(q *model.Query, revision int64) {
	if q.Port != "" { // names come from operators and hypervisors, who know better than a cache
		return
	}
	if n.revision != revision || n.asked == nil || len(n.asked) == maxNegatives {
		*n = negatives{revision, map[model.Query]time.Time{}}
	}
	n.asked[*q] = time.Now()
}

func (r *Resolver) askAll(ctx context.Context, queries []model.Query) error {
	for batch := range slices.Chunk(queries, model.MaxQueries) {
		if err := r.ask(ctx, batch); err != nil {
			return err
		}
		r.secondOpinion(ctx, batch)
	}
	return nil
}

// ask turns to one server, then to another, then to the other hosts: to each
// when those before have failed or are slow. The first answer ends it.
func (r *Resolver) ask(ctx context.Context, queries []model.Query) error {
	q := &question{queries: queries, outcomes: make(chan error, len(r.lines)+1)}
	defer q.over.Store(true)
	var peers sync.WaitGroup
	defer peers.Wait()
	var failure error
	timer := time.NewTimer(hedgeAfter)
	defer timer.Stop()
	for turn, failed, next := 0, 0, true; ; {
		switch {
		case !next:
		case turn == 0:
			timer.Reset(hedgeAfter - r.lines[0].put(q))
			turn++
		case turn == 1:
			timer.Reset(peersAfter - min(r.lines[0].silence(), r.lines[1].put(q)))
			turn++
		case turn == 2 && r.AskPeers != nil:
			search, stop := context.WithCancel(ctx)
			defer stop()
			peers.Go(func() { q.outcomes <- r.askPeers(search, queries) })
			turn++
		case failed == turn:
			return failure
		}
		select {
		case err := <-q.outcomes:
			if err == nil {
				return nil
			}
			if failed++; failure == nil || errors.Is(failure, errNobody) {
				failure = err
			}
			next = failed == turn
		case <-timer.C:
			next = true
		case <-ctx.Done():
			if errors.Is(failure, errNobody) {
				failure = nil
			}
			return errors.Join(failure, ctx.Err())
		}
	}
}

// errNobody is the failure of a second server that does not exist, and of peers that don't know.
var errNobody = errors.New("nobody else knows")

func (r *Resolver) askPeers(ctx context.Context, queries []model.Query) error {
	ports := r.AskPeers(ctx, queries)
	if len(ports) == 0 {
		return errNobody
	}
	return r.commit(nil, func(t *table) error {
		t.heard(ports, queries, r.capacity())
		for _, q := range queries {
			if !slices.ContainsFunc(ports, func(p model.Port) bool { return t.ports[p.Name] != nil && q.Matches(p) }) {
				return errNobody
			}
		}
		return nil
	})
}
