package api

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	// DefaultRateLimit is how many calls a second a tenant's or a read-only credential may make, or an address that joins.
	DefaultRateLimit = 200
	// trusted is how many times as many an admin, a host or a switch may make.
	trusted = 10
	// burst is how many seconds' worth may come at once.
	burst = 10

	// maxOpen is how many calls a tenant's or a read-only credential may have open.
	maxOpen = 32
	// maxTenantBytes is the size of a tenant's largest request. One above
	// maxRequestBytes waits for its turn among largeAtOnce, and must then arrive in uploadTime.
	maxTenantBytes = 8 << 20
	largeAtOnce    = 2
	uploadTime     = 30 * time.Second
	answerTime     = 5 * time.Minute

	// manyAccounts is the least at which the idle ones are dropped.
	manyAccounts = 1 << 14
)

// limits keep one caller from using a server up.
type limits struct {
	rate  int // none if negative
	large chan struct{}

	mu       sync.Mutex
	accounts map[payer]*account
	sweepAt  int
}

// A payer is a credential, whichever copy of it calls, or a stranger's address.
type payer struct {
	role    pki.Role
	name    string
	edition string
	key     pki.Fingerprint // of a host or a switch, which has no edition
	from    netip.Prefix
}

// An account is what one payer is using.
type account struct {
	calls   *rate.Limiter
	open    atomic.Int32
	maxOpen int32 // none if 0
	large   chan struct{}
}

func newLimits(callsPerSecond int) *limits {
	return &limits{rate: cmp.Or(callsPerSecond, DefaultRateLimit), large: make(chan struct{}, largeAtOnce), accounts: map[payer]*account{}}
}

// charge counts a call of a credential's.
func (l *limits) charge(id pki.Identity) (*account, error) {
	p := payer{role: id.Role, name: id.Name, edition: id.Edition}
	if id.Role == pki.RoleHost || id.Role == pki.RoleSwitch {
		p.key = id.Key
	}
	a := l.account(p)
	if !a.calls.Allow() {
		return nil, a.tooFast(string(id.Role) + " " + id.Name)
	}
	return a, nil
}

// chargeAddress counts a call that needs no certificate. Whoever has one IPv6 address has a /64.
func (l *limits) chargeAddress(address netip.Addr) (*account, error) {
	from, _ := address.Prefix(min(address.BitLen(), 64)) // the length fits
	a := l.account(payer{from: from})
	if !a.calls.Allow() {
		return nil, a.tooFast(address.String())
	}
	return a, nil
}

func (a *account) tooFast(who string) error {
	return fail(connect.CodeResourceExhausted, "%s makes more than %.0f calls a second: slow down and try again, or raise the server's --rate-limit", who, float64(a.calls.Limit()))
}

func (l *limits) account(p payer) *account {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.accounts[p]; a != nil {
		return a
	}
	if len(l.accounts) >= max(l.sweepAt, manyAccounts) {
		maps.DeleteFunc(l.accounts, func(_ payer, a *account) bool { return a.idle() })
		l.sweepAt = 2 * len(l.accounts)
	}
	a, n := &account{large: make(chan struct{}, 1)}, l.rate
	switch p.role {
	case pki.RoleTenant, pki.RoleReadOnly:
		a.maxOpen = maxOpen
	case pki.RoleAdmin, pki.RoleHost, pki.RoleSwitch:
		n *= trusted
	case pki.RoleServer, pki.RoleReadOnlyServer: // they call on behalf of many
		n = -1
	}
	if a.calls = rate.NewLimiter(rate.Limit(n), n*burst); n < 0 {
		a.calls = rate.NewLimiter(rate.Inf, 0)
	}
	l.accounts[p] = a
	return a
}

// idle reports whether a new account would do as well.
func (a *account) idle() bool {
	return a.open.Load() == 0 && a.calls.Tokens() >= float64(a.calls.Burst())
}

func (a *account) enter() error {
	if open := a.open.Add(1); a.maxOpen > 0 && open > a.maxOpen {
		a.leave()
		return fail(connect.CodeResourceExhausted, "this credential has %d calls open, the most that it can: let one end, and try again", a.maxOpen)
	}
	return nil
}

func (a *account) leave() { a.open.Add(-1) }

// pace counts a message on a stream. A stream that is too fast is slowed, since a refusal would end it.
func (a *account) pace(ctx context.Context) error {
	if a.calls.Allow() {
		return nil
	}
	return a.calls.Wait(ctx)
}

// A limitedBody is the request of a caller that is not trusted with the server's memory.
type limitedBody struct {
	io.ReadCloser
	ctx         context.Context
	call        call
	limit, read int
	// turns are what a large request needs, of which it holds the first few.
	turns [2]chan struct{}
	held  int
}

func (l *limits) body(ctx context.Context, c call, body io.ReadCloser) *limitedBody {
	b := &limitedBody{ReadCloser: body, ctx: ctx, call: c, limit: maxRequestBytes, turns: [...]chan struct{}{c.account.large, l.large}}
	if c.writes() {
		b.limit = maxTenantBytes
	}
	switch c.procedure {
	case rpc.ConfigServiceExportProcedure, rpc.ConfigServiceExportStreamProcedure, rpc.ConfigServiceListPortsProcedure: // their answers may be huge
		_ = b.await(1) // if ctx has ended, the handler will not get far
	}
	return b
}

func (b *limitedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if b.read += n; b.read > b.limit {
		return 0, fail(connect.CodeResourceExhausted, "the request is larger than %d KiB, the most for %s credentials: send it in parts", b.limit>>10, b.call.caller.Role)
	}
	if b.read > maxRequestBytes && b.held < len(b.turns) {
		if err := b.await(len(b.turns)); err != nil {
			return 0, err
		}
		// These fail if the stream has gone anyway. The answer must be read too, or the turn would never end.
		_ = b.call.deadlines.SetReadDeadline(time.Now().Add(uploadTime))
		_ = b.call.deadlines.SetWriteDeadline(time.Now().Add(answerTime))
	}
	return n, err
}

// await returns once the request holds so many turns.
func (b *limitedBody) await(turns int) error {
	for ; b.held < turns; b.held++ {
		select {
		case b.turns[b.held] <- struct{}{}:
		case <-b.ctx.Done():
			return b.ctx.Err()
		}
	}
	return nil
}

// release ends the request's turn, once its handler has no more use for it.
func (b *limitedBody) release() {
	for _, turn := range b.turns[:b.held] {
		<-turn
	}
}
