package api

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const (
	defaultTokenTTL = time.Hour
	// An expired token is kept this long, so that its user is told just that.
	tokenMemory = 30 * 24 * time.Hour
)

// tokenRoles are those that a token can have. Each also admits the ones before it.
var tokenRoles = []pki.Role{pki.RoleHost, pki.RoleReadOnlyServer, pki.RoleServer}

// tokenName is that of a token's record. It has the role, so a server that knows no roles finds only hosts' tokens.
func tokenName(secret []byte, role pki.Role) string {
	hash := pki.HashSecret(secret)
	return strings.TrimPrefix(string(role)+"-", "host-") + hex.EncodeToString(hash[:])
}

func (s *service) CreateToken(ctx context.Context, req *rpc.CreateTokenRequest) (*rpc.CreateTokenResponse, error) {
	role := cmp.Or(pki.Role(strings.ToLower(req.GetRole())), pki.RoleHost)
	if !slices.Contains(tokenRoles, role) {
		return nil, refuse(connect.CodeInvalidArgument, "", "%.80q is not a role that a token can have: use host, server or read-only-server", req.GetRole())
	}
	ttl, err := positive("ttl", req.GetTtl(), defaultTokenTTL)
	if err != nil {
		return nil, err
	}
	token, now := s.CA.NewToken(nil), time.Now()
	_, err = s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		edits := []state.Edit{state.PutToken(tokenName(token.Secret[:], role), now.Add(ttl))}
		for hash, expiry := range current.Tokens() {
			if now.Sub(expiry) > tokenMemory && len(edits) < store.MaxEdits {
				edits = append(edits, state.Delete(state.KindToken, hash))
			}
		}
		return edits, nil
	})
	if err == nil {
		noteToken(ctx, token.Secret[:], role, now.Add(ttl))
	}
	token.Servers = FullAddresses(s.Store.State(), s.Servers)
	return &rpc.CreateTokenResponse{Token: token.Encode()}, err
}

func (s *service) Join(ctx context.Context, req *rpc.JoinRequest) (*rpc.JoinResponse, error) {
	// Before anything that would let a stranger hold up the writers.
	if err := s.checkToken(ctx, req.GetSecret(), pki.RoleHost); err != nil {
		return nil, err
	}
	name, err := parseName(req.GetName(), model.ParseHostName)
	if err != nil {
		return nil, err
	}
	key, err := pki.ParsePublicKey(req.GetPublicKey())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	cert, err := s.CA.Sign(pki.RoleHost, string(name), key)
	if err != nil {
		return nil, err
	}
	seen := s.sight(ctx, req.GetReplace())
	if _, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		return admit(current, seen, name, pki.IdentityOf(cert).Key, req.GetReplace())
	}); err != nil {
		return nil, err
	}
	s.Log.Info("a host joined", "host", name)
	s.introduce(ctx)
	return &rpc.JoinResponse{Certificate: cert.Raw, Ca: s.CA.Certificate().Raw}, nil
}

func (s *service) checkToken(ctx context.Context, secret []byte, needed pki.Role) error {
	remedy := "make a new one with 'weft token create'"
	if needed != pki.RoleHost {
		remedy = "make a new one with 'weft token create --role " + string(needed) + "'"
	}
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return err
	}
	for rank, role := range tokenRoles {
		switch expiry, known := current.TokenExpiry(tokenName(secret, role)); {
		case !known:
		case rank < slices.Index(tokenRoles, needed):
			return fail(connect.CodePermissionDenied, "this join token admits a %s, but no %s: %s", role, needed, remedy)
		case time.Now().After(expiry):
			return fail(connect.CodeUnauthenticated, "the join token expired at %s: %s", expiry.Format(time.RFC3339), remedy)
		default:
			return nil
		}
	}
	return fail(connect.CodeUnauthenticated, "the server does not know this join token: %s", remedy)
}
