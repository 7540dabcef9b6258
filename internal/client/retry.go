package client

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"weft/internal/rpc"
)

// patienceWithAnswer is how long a caller that has one server's answer waits
// for a connection to another, whose answer may be better.
const patienceWithAnswer = 2 * time.Second

// idempotent are the writes that do no harm if they are made twice. Bind is not
// one: made again, it could take the port back from a host that took it since.
var idempotent = map[string]bool{
	rpc.SwitchServiceLeaseTreesProcedure:       true,
	rpc.AccessServiceCreateCredentialProcedure: true,
	rpc.AccessServiceRenewProcedure:            true,
	rpc.BackupServiceBackupProcedure:           true,
	rpc.BackupServiceReclaimProcedure:          true,
	rpc.ConfigServiceCreateTokenProcedure:      true,
	rpc.DirectoryServiceClaimProcedure:         true,
	rpc.DirectoryServiceEnsurePortProcedure:    true,
	rpc.DirectoryServiceListenProcedure:        true,
	rpc.DirectoryServiceUnbindProcedure:        true,
	rpc.JoinServiceJoinProcedure:               true,
	rpc.ServerServiceJoinServerProcedure:       true,
	rpc.ServerServiceReportServerProcedure:     true,
	rpc.ServerServiceWatchRecordsProcedure:     true,
}

// A call is what its caller has asked for.
type call struct {
	// repeatable says that it may go to another server although the last may have carried it out.
	repeatable bool
	// wantsLatest says that another server is asked after a read-only one has answered.
	wantsLatest bool
}

func callOf(procedure string, request any) call {
	c := call{repeatable: idempotent[procedure]}
	for _, read := range []string{"List", "Get", "Export", "Wait", "Resolve", "Lookup", "Check"} {
		c.repeatable = c.repeatable || strings.HasPrefix(path.Base(procedure), read)
	}
	switch m := request.(type) {
	case *rpc.ApplyRequest:
		c.repeatable = m.GetDryRun()
	case *rpc.ApplyStreamRequest:
		c.repeatable = m.GetRequest().GetDryRun()
	}
	// A guest that waits for a name is better served by the quick answer, and presence needs no quorum.
	service := path.Base(path.Dir(procedure))
	c.wantsLatest = c.repeatable && service != rpc.DirectoryServiceName && service != rpc.PresenceServiceName
	return c
}

// An attempt is one try of a call. The route finds it in the request's context.
type attempt struct {
	tried    []*link
	patience time.Duration // for connecting, if less than usual

	link *link       // nil if no server could be reached
	sent atomic.Bool // the server may have the request
}

type attemptKey struct{}

// An uncertainError ends a write whose answer was lost.
type uncertainError struct {
	server string
	err    error
}

func (e *uncertainError) Error() string { return e.err.Error() }
func (e *uncertainError) Unwrap() error { return e.err }

// Uncertain reports whether a write that failed may have been made nonetheless.
func Uncertain(err error) bool {
	_, ok := errors.AsType[*uncertainError](err)
	return ok
}

// retry takes a call to one server after another, until one settles it. It
// returns the link of the last try, which has given the answer if there is one.
func (r *route) retry(ctx context.Context, c call, try func(context.Context) (http.Header, error)) (*link, error) {
	var (
		tried    []*link
		patience time.Duration
		redialed bool
		readOnly *link // has answered, from what may be old
		failure  error // that says the most
	)
	for ctx.Err() == nil || failure == nil {
		a := &attempt{tried: tried, patience: patience}
		header, err := try(context.WithValue(ctx, attemptKey{}, a))
		switch answered := err == nil || connect.IsWireError(err) && !Unreachable(err); {
		case a.link == nil && readOnly != nil: // there is no better
			r.settle(readOnly)
			tried, readOnly, c.wantsLatest = nil, nil, false
			continue
		case a.link == nil:
			return nil, cmp.Or(failure, err)
		case answered && c.wantsLatest && !r.pool.fixed && header.Get(rpc.ReadOnlyHeader) != "":
			readOnly, patience = a.link, patienceWithAnswer
		case answered:
			r.heed(header)
			return a.link, err
		case header.Get(rpc.UnchangedHeader) != "":
			failure, patience = err, patienceWithAnswer
		case !Unreachable(err) && ctx.Err() == nil:
			return a.link, err
		case !a.sent.Load() && !redialed: // the connection had just ended
			redialed = true
			continue
		case a.sent.Load() && !c.repeatable:
			r.blame(ctx, a.link)
			return a.link, &uncertainError{a.link.address, err}
		default:
			failure = cmp.Or(failure, err)
		}
		r.blame(ctx, a.link)
		tried = append(tried, a.link)
	}
	return nil, failure
}

func (r *route) blame(ctx context.Context, l *link) {
	if !errors.Is(ctx.Err(), context.Canceled) {
		r.pool.shun(l)
	}
}

// heed takes in what an answer says of the servers.
func (r *route) heed(header http.Header) {
	stale := header.Get(rpc.ReadOnlyHeader)
	r.pool.mu.Lock()
	r.stale = stale
	r.pool.mu.Unlock()
	if servers := rpc.ServersIn(header); servers != nil && stale == "" {
		_ = r.pool.learn(servers) // a command works as well with credentials that it cannot write
	}
}
