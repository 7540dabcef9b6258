package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

// completionPatience is how long a shell may wait for the server.
const completionPatience = 2 * time.Second

// completeFlag has shells offer a flag's few values.
func completeFlag(cmd *cobra.Command, flag string, values ...string) {
	if err := cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)); err != nil {
		panic(err) // no such flag
	}
}

// How many labels a path has.
const (
	tenantDepth = 1 + iota
	networkDepth
	portDepth
)

// completePath completes a path of existing objects down to the given depth, a
// label at a time. If more must follow, as for a new object, it ends in a slash.
func completePath(depth int, more bool) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		at := 1 + strings.Count(typed, "/")
		if len(args) > 0 || at > depth {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionPatience)
		defer cancel()
		names := slices.DeleteFunc(namesIn(ctx, typed[:max(0, strings.LastIndexByte(typed, '/'))], at), func(name string) bool {
			return !strings.HasPrefix(name, typed)
		})
		if at == depth && !more {
			return names, cobra.ShellCompDirectiveNoFileComp
		}
		for i := range names {
			names[i] += "/"
		}
		return names, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
}

// namesIn returns nothing if it fails: a shell has no place for an error.
func namesIn(ctx context.Context, parent string, depth int) []string {
	switch depth {
	case tenantDepth:
		resp, _ := ask(ctx, rpc.ConfigServiceClient.ListTenants, &rpc.ListTenantsRequest{})
		return each(resp.GetTenants(), (*rpc.Tenant).GetName)
	case networkDepth:
		resp, _ := ask(ctx, rpc.ConfigServiceClient.ListNetworks, &rpc.ListNetworksRequest{Path: parent})
		return each(resp.GetNetworks(), (*rpc.Network).GetName)
	default:
		resp, _ := ask(ctx, rpc.ConfigServiceClient.ListPorts, &rpc.ListPortsRequest{Path: parent})
		return each(resp.GetPorts(), (*rpc.Port).GetName)
	}
}
