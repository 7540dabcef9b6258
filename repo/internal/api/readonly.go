package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const maxVersionLength = 100

// onReadOnly reports whether a read-only server has all that a method needs.
func onReadOnly(procedure string) bool {
	switch procedure {
	case rpc.DirectoryServiceLookupProcedure, rpc.DirectoryServiceResolveProcedure, rpc.DirectoryServiceCheckMemberProcedure, rpc.ServerServiceGetServerHealthProcedure:
		return true
	case rpc.AccessServiceRenewProcedure, rpc.AccessServiceListAuditProcedure, rpc.ServerServiceListServersProcedure, rpc.SwitchServiceListSwitchesProcedure:
		return false
	}
	return access[procedure]&forReader != 0
}

// refuseWrites leaves to the full servers what only they can do.
func (s *service) refuseWrites(next http.Handler) http.Handler {
	if !s.ReadOnly {
		return next
	}
	refusals := connect.NewErrorWriter()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if onReadOnly(r.URL.Path) {
			next.ServeHTTP(w, r)
			return
		}
		reason := fmt.Sprintf("server %q is read-only, and leaves this to those at %s", s.Name, model.Enumerate(FullAddresses(s.Store.State(), nil)))
		_ = refusals.Write(w, r, rpc.ReadOnlyError(reason)) // fails only if the caller has gone
	})
}

func (s *service) ReportServer(ctx context.Context, req *rpc.ReportServerRequest) (*rpc.ReportServerResponse, error) {
	addresses := req.GetAddresses()
	if len(addresses) == 0 || len(addresses) > maxListed || len(req.GetVersion()) > maxVersionLength {
		return nil, fail(connect.CodeInvalidArgument, "a server has 1 to %d addresses, and a version of up to %d bytes", maxListed, maxVersionLength)
	}
	for _, address := range addresses {
		if err := pki.CheckServer(address); err != nil {
			return nil, connect.NewError(connect.CodeInvalidArgument, err)
		}
	}
	caller := callOf(ctx).caller
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		server, _ := current.Server(model.ServerName(caller.Name))
		if server.Key != caller.Key {
			return nil, connect.NewError(connect.CodeUnauthenticated, ErrRemoved)
		}
		if server.Version == req.GetVersion() && slices.Equal(server.Addresses, addresses) {
			return nil, nil
		}
		server.Addresses, server.Version = addresses, req.GetVersion()
		return []state.Edit{state.PutServer(server)}, nil
	})
	return &rpc.ReportServerResponse{}, err
}

func (s *service) GetRecords(ctx context.Context, req *rpc.GetRecordsRequest) (*rpc.GetRecordsResponse, error) {
	res, err := s.Store.Records(ctx, req)
	if errors.Is(err, store.ErrNotRecords) {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	return res, err
}

func (s *service) WatchRecords(ctx context.Context, req *rpc.WatchRecordsRequest, stream *connect.ServerStream[rpc.WatchRecordsResponse]) error {
	return connect.NewError(connect.CodeUnavailable, errors.Join(errors.New("the feed has ended"), s.Store.Feed(ctx, req.GetRevision(), stream.Send)))
}
