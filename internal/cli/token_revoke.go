package cli

import (
	"context"

	"github.com/spf13/cobra"

	"weft/internal/pki"
	"weft/internal/rpc"
)

type tokenRow struct {
	Name    string `json:"name"`
	Role    string `json:"role"`
	Expires string `json:"expires"`
}

var tokenView = view[*rpc.JoinToken, tokenRow]{
	row: func(m *rpc.JoinToken) tokenRow {
		return tokenRow{Name: m.GetName(), Role: m.GetRole(), Expires: timeText(m.GetExpires())}
	},
	heads: []string{"NAME", "ROLE", "EXPIRES"},
	cells: func(r tokenRow) []string { return []string{r.Name, r.Role, r.Expires} },
}

func listTokens(ctx context.Context, name string) ([]*rpc.JoinToken, error) {
	name, err := tokenName(name)
	if err != nil {
		return nil, err
	}
	resp, err := askAccess(ctx, rpc.AccessServiceClient.ListTokens, &rpc.ListTokensRequest{Path: name})
	return resp.GetTokens(), err
}

var tokenPath = []lister{namesOf(listTokens)}

// tokenName takes a token's name, or the token, which so stays out of the server's logs.
func tokenName(text string) (string, error) {
	if len(text) <= 2*pki.TokenNameLength {
		return text, nil
	}
	token, err := pki.ParseToken(text)
	return pki.TokenName(token.Secret[:]), err
}

func revokeTokenCommand() *cobra.Command {
	cmd := revokeCommand("token", "3f9c0a7be214", tokenPath, func(ctx context.Context, text string) (string, error) {
		name, err := tokenName(text)
		if err == nil {
			_, err = askAccess(ctx, rpc.AccessServiceClient.RevokeToken, &rpc.RevokeTokenRequest{Name: name})
		}
		return name, err
	})
	cmd.Short = "End a join token before it expires"
	cmd.Long = `End a join token before it expires. Give its name, as 'weft get tokens' lists it,
or the token itself. Whoever has joined with it stays: 'weft audit --who NAME' lists them.`
	return cmd
}
