package api

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// describeToken reads a token's record, whose name is a hash, after the role unless that is host.
func describeToken(record string, expiry time.Time) *rpc.JoinToken {
	i := strings.LastIndexByte(record, '-')
	hash := record[i+1:]
	return &rpc.JoinToken{Name: hash[:min(len(hash), pki.TokenNameLength)], Role: cmp.Or(record[:max(i, 0)], string(pki.RoleHost)), Expires: timestamppb.New(expiry)}
}

func findToken(current *state.State, name string) (record string, _ *rpc.JoinToken, _ error) {
	for record, expiry := range current.Tokens() {
		if token := describeToken(record, expiry); strings.EqualFold(token.GetName(), name) {
			return record, token, nil
		}
	}
	if len(name) > pki.TokenNameLength { // it may be the token itself, which no error must quote
		name = name[:pki.TokenNameLength] + "..."
	}
	return "", nil, notFound(state.KindToken, name)
}

func (s *service) ListTokens(ctx context.Context, req *rpc.ListTokensRequest) (*rpc.ListTokensResponse, error) {
	current, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	if req.GetPath() != "" {
		_, token, err := findToken(current, req.GetPath())
		return &rpc.ListTokensResponse{Tokens: []*rpc.JoinToken{token}}, err
	}
	var tokens []*rpc.JoinToken
	for record, expiry := range current.Tokens() {
		if time.Now().Before(expiry) {
			tokens = append(tokens, describeToken(record, expiry))
		}
	}
	slices.SortFunc(tokens, func(a, b *rpc.JoinToken) int { return a.GetExpires().AsTime().Compare(b.GetExpires().AsTime()) })
	tokens, next, err := shortPage(req, state.KindToken, tokens)
	return &rpc.ListTokensResponse{Tokens: tokens, NextPageToken: next}, err
}

func (s *service) RevokeToken(ctx context.Context, req *rpc.RevokeTokenRequest) (*rpc.RevokeTokenResponse, error) {
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		record, _, err := findToken(current, req.GetName())
		return []state.Edit{state.Delete(state.KindToken, record)}, err
	})
	return &rpc.RevokeTokenResponse{}, err
}

// noteToken tells the audit log of a new token, by the name under which it has the joins.
func noteToken(ctx context.Context, secret []byte, role pki.Role, expiry time.Time) {
	noteChanges(ctx, &rpc.Change{Action: "create", Kind: string(state.KindToken), Name: pki.TokenName(secret), Fields: []*rpc.FieldChange{
		{Field: "role", New: string(role)}, {Field: "expires", New: expiry.UTC().Format(time.RFC3339)},
	}})
}
