package peer

import (
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// maxKept is how many connections may be open before calls close theirs. A
// search may call thousands of hosts, and each connection takes some 50 kB.
const maxKept = 64

// A transport keeps only so many connections for later.
type transport struct {
	http.Transport
	open atomic.Int32
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.open.Load() >= maxKept {
		r = r.Clone(r.Context())
		r.Close = true
	}
	return t.Transport.RoundTrip(r)
}

// count has a connection count as open until it is closed.
func (t *transport) count(conn net.Conn) net.Conn {
	t.open.Add(1)
	return &counted{conn, sync.OnceFunc(func() { t.open.Add(-1) })}
}

type counted struct {
	net.Conn
	closed func()
}

func (c *counted) Close() error {
	c.closed()
	return c.Conn.Close()
}
