package api

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const noQuorum = "the server is read-only, because it is in touch with too few members of the store to have a quorum"

type headerKey struct{}

// stand has each response say whether the server is read-only, and tell a user of the other servers.
func (s *service) stand(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := context.WithValue(r.Context(), headerKey{}, w.Header())
		if has, _ := s.Store.Quorum(); !has {
			w.Header().Set(rpc.ReadOnlyHeader, noQuorum)
		}
		if strings.HasPrefix(r.URL.Path, "/"+rpc.ConfigServiceName+"/") {
			s.introduce(ctx)
		}
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

// responseHeader may be changed until the response's first message is sent.
func responseHeader(ctx context.Context) http.Header {
	if h, ok := ctx.Value(headerKey{}).(http.Header); ok {
		return h
	}
	return http.Header{}
}

// introduce lists the servers in the response to a caller who has proved itself.
func (s *service) introduce(ctx context.Context) {
	rpc.AddServers(responseHeader(ctx), s.Store.State().Servers())
}

// read returns the latest state, for a call that changes nothing. Without a
// quorum it returns what the server has in memory, and the response says so.
func (s *service) read(ctx context.Context) (*state.State, error) {
	current, err := s.Store.Sync(ctx)
	if errors.Is(err, store.ErrNoQuorum) {
		responseHeader(ctx).Set(rpc.ReadOnlyHeader, noQuorum)
		return s.Store.State(), nil
	}
	return current, err
}

// withoutQuorum returns the status of a call that has failed with [store.ErrNoQuorum].
func withoutQuorum(err error) error {
	const remedy = ": start or reconnect the others, which 'weft get servers' lists"
	if errors.Is(err, store.ErrUncertain) {
		return fail(connect.CodeUnavailable, "the server lost the quorum as it wrote%s", remedy)
	}
	return rpc.ReadOnlyError(noQuorum + remedy)
}
