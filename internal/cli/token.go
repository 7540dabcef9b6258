package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/rpc"
)

type tokenResult struct {
	Token string `json:"token"`
}

func tokenCommand() *cobra.Command {
	create := &cobra.Command{
		Use:   "create",
		Short: "Print a token with which hosts, switches or servers join",
		Long: `Print a token with which hosts, switches or servers join. It holds the servers'
addresses, the fingerprint of the cluster's CA and a secret, and is good for any
number of them until it expires.

A token of the role server admits read-only servers and hosts too. Whoever has it
can get the key of the cluster's CA, so keep it short-lived.`,
		Example: `  weft token create --ttl 10m
  weft token create --role server`,
		Args: noArgs,
	}
	role := create.Flags().String("role", "host", "the `role` of those who join with it: host, switch, server or read-only-server")
	completeFlag(create, "role", "host", "switch", "server", "read-only-server")
	ttl := time.Hour
	create.Flags().Var((*span)(&ttl), "ttl", "how long the token is good for")
	output := formatFlag(create)
	create.RunE = func(cmd *cobra.Command, _ []string) error {
		req := &rpc.CreateTokenRequest{Role: strings.ToLower(*role), Ttl: durationpb.New(ttl)}
		resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.CreateToken, req)
		if err != nil {
			return err
		}
		return printResult(cmd.OutOrStdout(), *output, tokenResult{resp.GetToken()}, func() error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), resp.GetToken())
			return err
		})
	}
	return family("token", "Let hosts, switches and servers join the cluster", create.Example, create, revokeTokenCommand())
}
