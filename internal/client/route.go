package client

import (
	"cmp"
	"context"
	"net/http"
	"net/http/httptrace"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/rpc"
)

// shunFor is how long a server that has failed is tried only after the others.
const shunFor = 30 * time.Second

// A route sends each request to the server that took the last, while that works.
type route struct {
	pool    *pool
	lookups bool   // read-only servers will do
	beside  *route // whose server it takes last

	// The pool's lock guards these.
	current  *link
	since    time.Time
	followed *link // has the latest Follow or Attend stream
	stale    string
}

// Do implements [connect.HTTPClient].
func (r *route) Do(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	a, ok := ctx.Value(attemptKey{}).(*attempt)
	if !ok { // a stream, which its caller opens again
		a = &attempt{}
	}
	follows := req.URL.Path == rpc.DirectoryServiceFollowProcedure || req.URL.Path == rpc.SwitchServiceAttendProcedure
	if follows {
		// The last stream has failed, perhaps on a server that still takes connections.
		r.pool.shun(r.following())
	}
	l, conn, err := r.pick(ctx, a)
	if err != nil {
		req.Body.Close()
		return nil, err
	}
	if a.link = l; follows {
		r.pool.mu.Lock()
		r.followed = l
		r.pool.mu.Unlock()
	}
	res, err := conn.RoundTrip(req.Clone(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { a.sent.Store(true) }})))
	switch {
	case err != nil && ctx.Err() != nil:
		a.sent.Store(true) // the transport may still be at it
	case err != nil:
		l.retire(conn)
	case res.Header.Get(rpc.ReadOnlyHeader) != "":
		r.pool.shun(l)
	}
	return res, err
}

func (r *route) following() *link {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	return r.followed
}

func (r *route) pick(ctx context.Context, a *attempt) (*link, *http.ClientConn, error) {
	r.pool.mu.Lock()
	current := r.current
	if current != nil && (current.failed.After(r.since) || !r.admits(current, a.tried) || current.sibling(r.neighbour())) {
		current = nil
	}
	r.pool.mu.Unlock()
	if current != nil {
		if conn := current.open(); conn != nil {
			return current, conn, nil
		}
	}

	if a.patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, a.patience)
		defer cancel()
	}
	l, conn, err := r.pool.connectFirst(ctx, r.candidates(a.tried))
	if err == nil {
		r.settle(l)
	}
	return l, conn, err
}

func (r *route) settle(l *link) {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	r.current, r.since, r.pool.latest = l, time.Now(), l
}

func (r *route) admits(l *link, tried []*link) bool {
	return (r.lookups || !l.readOnly) && !slices.ContainsFunc(tried, l.sibling)
}

// neighbour returns the link that the route beside this one has, or would try first.
func (r *route) neighbour() *link {
	if r.beside == nil {
		return nil
	}
	return cmp.Or(r.beside.current, r.pool.links[0])
}

// candidates returns the links that are left to try, the best first.
func (r *route) candidates(tried []*link) []*link {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	links := slices.DeleteFunc(slices.Clone(r.pool.links), func(l *link) bool { return !r.admits(l, tried) })
	now := time.Now()
	penalty := func(l *link) time.Duration {
		d := max(0, l.failed.Add(shunFor).Sub(now))
		if l.sibling(r.neighbour()) {
			d += shunFor
		}
		return d
	}
	slices.SortStableFunc(links, func(a, b *link) int { return cmp.Compare(penalty(a), penalty(b)) })
	return links
}

// FindQuorum is for a host that follows a read-only server. It reports whether
// another takes writes, to which the next call or stream then goes.
func (c *Client) FindQuorum(ctx context.Context) bool {
	for tried := []*link{c.main.following()}; ; {
		// A route of its own leaves the client's calls where they are.
		a, scout := &attempt{tried: tried, patience: patienceWithAnswer}, &route{pool: c.pool}
		if scout.writable(ctx, a) {
			c.main.settle(a.link)
			return true
		}
		if a.link == nil || ctx.Err() != nil {
			return false
		}
		tried = append(tried, a.link)
	}
}

func (r *route) writable(ctx context.Context, a *attempt) bool {
	ctx, cancel := context.WithTimeout(ctx, patienceWithAnswer)
	defer cancel()
	ctx, info := connect.NewClientContext(context.WithValue(ctx, attemptKey{}, a))
	_, err := rpc.NewDirectoryServiceClient(r, baseURL).CheckMember(ctx, &rpc.CheckMemberRequest{})
	return err == nil && info.ResponseHeader().Get(rpc.ReadOnlyHeader) == ""
}
