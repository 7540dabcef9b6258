package api

import (
	"cmp"
	"context"
	"errors"
	"path"
	"strings"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/audit"
)

const defaultAuditEntries, maxAuditEntries = 100, 1000

// audited reports whether the audit log has the call even if it succeeds. What
// hosts and servers do is left out: it would drown the rest.
func (c call) audited() bool {
	return c.byUser() && c.writes() || c.procedure == rpc.JoinServiceJoinProcedure || c.procedure == rpc.ServerServiceJoinServerProcedure
}

// idle reports whether an audited call was an apply that set out to change nothing.
func (c call) idle(req proto.Message, err error) bool {
	apply := applyIn(req)
	return apply.GetDryRun() || apply != nil && err == nil && len(*c.changes) == 0
}

// noteChanges tells the audit log what a call is about to change, or has.
func noteChanges(ctx context.Context, changes ...*rpc.Change) {
	if c := callOf(ctx); c.changes != nil {
		*c.changes = changes
	}
}

// record adds a call to the audit log. req is nil if it was never read.
func (s *service) record(ctx context.Context, c call, req proto.Message, err error) {
	e := &rpc.AuditEntry{
		Who: c.caller.Name, Role: string(c.caller.Role), Address: c.peer.address.String(),
		Method: path.Base(c.procedure), Tenant: string(c.tenant), Result: audit.OK,
	}
	if err != nil {
		e.Result, e.Error = connect.CodeOf(err).String(), err.Error()
	}
	if refusal, ok := errors.AsType[*connect.Error](err); ok {
		e.Error = refusal.Message()
	}
	if c.changes != nil {
		e.Changes = *c.changes
	}
	if join, ok := req.(interface{ GetSecret() []byte }); ok {
		e.Who, e.Role = pki.TokenName(join.GetSecret()), "token"
	}
	if req != nil {
		e.Object, _ = subjectOf(req)
	}
	if access[c.procedure]&forTenant != 0 || c.procedure == rpc.ConfigServiceDeleteTenantProcedure {
		e.Tenant = cmp.Or(e.GetTenant(), ownerOf(e.GetObject()))
	}
	s.Audit.Record(ctx, e)
}

func (s *service) ListAudit(ctx context.Context, req *rpc.ListAuditRequest) (*rpc.ListAuditResponse, error) {
	if n := req.GetLimit(); n > maxAuditEntries {
		return nil, refuse(connect.CodeInvalidArgument, "", "limit %d is too high: ask for at most %d entries, and then for those until the last one's time", n, maxAuditEntries)
	}
	optional := func(t *timestamppb.Timestamp) time.Time {
		if t == nil {
			return time.Time{}
		}
		return t.AsTime()
	}
	entries, err := s.Audit.Find(ctx, audit.Search{
		Reader: callOf(ctx).tenant, Path: strings.ToLower(req.GetPath()), Who: strings.ToLower(req.GetWho()),
		Since: optional(req.GetSince()), Until: optional(req.GetUntil()),
		Refused: req.GetRefused(), Limit: cmp.Or(int(req.GetLimit()), defaultAuditEntries),
	})
	return &rpc.ListAuditResponse{Entries: entries}, err
}
