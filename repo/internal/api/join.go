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

// tokenRoles are those that a token can have.
var tokenRoles = []pki.Role{pki.RoleSwitch, pki.RoleHost, pki.RoleReadOnlyServer, pki.RoleServer}

// admits reports whether a token of one role lets another join. A switch's stands apart; any other also admits the roles before it.
func admits(token, joiner pki.Role) bool {
	return token == joiner || joiner != pki.RoleSwitch && slices.Index(tokenRoles, token) > slices.Index(tokenRoles, joiner)
}

// tokenName is that of a token's record. It has the role, so a server that knows no roles finds only hosts' tokens.
func tokenName(secret []byte, role pki.Role) string {
	hash := pki.HashSecret(secret)
	return strings.TrimPrefix(string(role)+"-", "host-") + hex.EncodeToString(hash[:])
}

func (s *service) CreateToken(ctx context.Context, req *rpc.CreateTokenRequest) (*rpc.CreateTokenResponse, error) {
	role := cmp.Or(pki.Role(strings.ToLower(req.GetRole())), pki.RoleHost)
	if !slices.Contains(tokenRoles, role) {
		return nil, refuse(connect.CodeInvalidArgument, "", "%.80q is not a role that a token can have: use host, switch, server or read-only-server", req.GetRole())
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
	role := pki.RoleHost
	if req.GetSwitch() {
		role = pki.RoleSwitch
	}
	// Before anything that would let a stranger hold up the writers.
	if err := s.checkToken(ctx, req.GetSecret(), role); err != nil {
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
	cert, err := s.CA.Sign(role, string(name), key)
	if err != nil {
		return nil, err
	}
	if role == pki.RoleSwitch {
		err = s.admitSwitch(ctx, string(name), pki.IdentityOf(cert).Key, req.GetReplace())
	} else {
		err = s.admitHost(ctx, name, pki.IdentityOf(cert).Key, req.GetReplace())
	}
	if err != nil {
		return nil, err
	}
	s.introduce(ctx)
	return &rpc.JoinResponse{Certificate: cert.Raw, Ca: s.CA.Certificate().Raw}, nil
}

func (s *service) admitHost(ctx context.Context, name model.HostName, key pki.Fingerprint, replace bool) error {
	seen := s.sight(ctx, replace)
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		return admit(current, seen, name, key, replace)
	})
	if err == nil {
		s.Log.Info("a host joined", "host", name)
	}
	return err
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
	for _, role := range tokenRoles {
		switch expiry, known := current.TokenExpiry(tokenName(secret, role)); {
		case !known:
		case !admits(role, needed):
			return fail(connect.CodePermissionDenied, "this join token admits a %s, but no %s: %s", role, needed, remedy)
		case time.Now().After(expiry):
			return fail(connect.CodeUnauthenticated, "the join token expired at %s: %s", expiry.Format(time.RFC3339), remedy)
		default:
			return nil
		}
	}
	return fail(connect.CodeUnauthenticated, "the server does not know this join token: %s", remedy)
}
