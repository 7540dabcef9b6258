// Package api serves the services that the files in the top-level api folder define.
package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/audit"
	"weft/repo/internal/directory"
	"weft/repo/internal/manager"
	"weft/repo/internal/numbering"
	"weft/repo/internal/presence"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const (
	// Enough for the cluster's limit of ports, as export writes them.
	maxConfigBytes = 256 << 20
	// Enough for the longest interest, a switch's report, and a host's wishes for trees.
	maxFollowBytes  = 1 << 20
	maxRequestBytes = 64 << 10

	// silence is how long a peer may neither send nor read.
	silence = 10 * time.Second
)

// A Backend is what the services work on.
type Backend struct {
	Store     *store.Store
	Directory *directory.Directory
	CA        *pki.Authority
	// Servers are this server's addresses, which come first in its join tokens.
	Servers []string
	// Name and Identity are this server's. If it is ReadOnly, CA cannot sign.
	Name     model.ServerName
	Identity *pki.Credentials
	ReadOnly bool
	// Members is nil unless etcd is inside. Peers are then the addresses that it could have.
	Members *store.Embedded
	Peers   []string
	Audit   *audit.Log
	Calls   *Calls
	// RateLimit stands for [DefaultRateLimit] if it is 0, and for none if it is negative.
	RateLimit int
	// Revoked is called once this server has revoked a credential, before it answers.
	Revoked func()
	Log     *slog.Logger
}

type service struct {
	Backend
	running context.Context
	// planning is held by the large [job] under way, which has reserved its addresses.
	planning chan struct{}
	reserved atomic.Pointer[state.Claims]
	numbers  numbering.Limits
	others   *presence.Peers
	office   *manager.Office
	limits   *limits
}

// NewServer returns a server that lacks only its TLS settings. When ctx ends, so
// do all calls, with UNAVAILABLE.
func NewServer(ctx context.Context, b Backend) *http.Server {
	s := &service{Backend: b, running: ctx, planning: make(chan struct{}, 1), numbers: numbering.Default, limits: newLimits(b.RateLimit)}
	s.others = presence.New(b.Name, b.Identity, func() []model.Server { return b.Store.State().Servers() })
	go s.others.Run(ctx)
	s.office = &manager.Office{Server: b.Name, Store: b.Store, Log: b.Log}
	options := connect.WithHandlerOptions(
		connect.WithCodec(strictJSON("json")),
		connect.WithCodec(strictJSON("json; charset=utf-8")),
		connect.WithCompression("gzip", nil, nil), // it costs more than it saves on a LAN
		connect.WithConditionalHandlerOptions(func(spec connect.Spec) []connect.HandlerOption {
			return []connect.HandlerOption{connect.WithReadMaxBytes(requestLimit(spec.Procedure))}
		}),
		connect.WithInterceptors(interceptor{s}),
	)
	mux := http.NewServeMux()
	mux.Handle(rpc.NewAccessServiceHandler(s, options))
	mux.Handle(rpc.NewBackupServiceHandler(s, options))
	mux.Handle(rpc.NewConfigServiceHandler(s, options))
	mux.Handle(rpc.NewDirectoryServiceHandler(s, options))
	mux.Handle(rpc.NewJoinServiceHandler(s, options))
	mux.Handle(rpc.NewPresenceServiceHandler(s, options))
	mux.Handle(rpc.NewServerServiceHandler(s, options))
	mux.Handle(rpc.NewSwitchServiceHandler(s, options))
	return &http.Server{
		Handler:           s.guard(s.stand(s.refuseWrites(mux))),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       withPeer,
		ReadHeaderTimeout: silence,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    maxRequestBytes,
		HTTP2:             &http.HTTP2Config{SendPingTimeout: silence, PingTimeout: silence, WriteByteTimeout: silence},
		// These are failed handshakes, which any port scan causes.
		ErrorLog: slog.NewLogLogger(b.Log.Handler(), slog.LevelDebug),
	}
}

// requestLimit is small, but for the methods whose requests grow with a configuration.
func requestLimit(procedure string) int {
	switch procedure {
	case rpc.ConfigServiceApplyProcedure, rpc.ConfigServiceApplyStreamProcedure, rpc.ConfigServiceWaitProcedure, rpc.ConfigServiceSetFabricProcedure,
		rpc.ConfigServiceCreateRouterProcedure, rpc.ConfigServiceSetRouterProcedure,
		rpc.ConfigServiceCreateSecurityGroupProcedure, rpc.ConfigServiceSetSecurityGroupProcedure:
		return maxConfigBytes
	case rpc.DirectoryServiceFollowProcedure, rpc.DirectoryServiceLookupProcedure, rpc.SwitchServiceAttendProcedure, rpc.SwitchServiceLeaseTreesProcedure:
		return maxFollowBytes
	}
	return maxRequestBytes
}

// status gives a handler's error its code.
func (s *service) status(ctx context.Context, err error) error {
	if _, coded := errors.AsType[*connect.Error](err); coded || err == nil {
		return err
	}
	if faults, ok := errors.AsType[model.Faults](err); ok {
		return rpc.Refusal(connect.CodeInvalidArgument, faults)
	}
	switch {
	case s.running.Err() != nil:
		return fail(connect.CodeUnavailable, "the server is shutting down")
	case errors.Is(err, store.ErrNoQuorum):
		return withoutQuorum(err)
	case ctx.Err() != nil:
		return ctx.Err()
	}
	s.Log.Error("a call failed", "error", err)
	return connect.NewError(connect.CodeUnavailable, err)
}

func fail(code connect.Code, format string, args ...any) error {
	return connect.NewError(code, fmt.Errorf(format, args...))
}

// refuse returns the error for a request that has one fault, in an object as a whole.
func refuse[Name ~string](code connect.Code, object Name, format string, args ...any) error {
	return rpc.Refusal(code, model.Faults{{Object: string(object), Message: fmt.Sprintf(format, args...)}})
}

// strictJSON is a codec, by its name, that refuses unknown fields. connect's own
// drops them, and a misspelled "dryRun" would then be a real run.
type strictJSON string

func (c strictJSON) Name() string { return string(c) }

func (strictJSON) Marshal(m any) ([]byte, error) { return protojson.Marshal(m.(proto.Message)) }

func (strictJSON) Unmarshal(b []byte, m any) error { return protojson.Unmarshal(b, m.(proto.Message)) }
