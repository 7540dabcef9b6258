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
		Short: "Print a token with which hosts join",
		Long: `Print a token with which hosts join. It holds the servers' addresses, the
fingerprint of the cluster's CA and a secret, and is good for any number of
hosts until it expires.`,
		Example: "  weft token create --ttl 10m",
		Args:    noArgs,
	}
	role := create.Flags().String("role", "host", "the `role` of those who join with it")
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
	return family("token", "Let hosts join the cluster", create.Example, create)
}
