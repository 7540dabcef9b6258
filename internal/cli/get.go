package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func getCommand() *cobra.Command {
	tenants := listCommand("tenants [TENANT]", "List tenants", "  weft get tenants", tenantView,
		func(ctx context.Context, path string) ([]*rpc.Tenant, error) {
			resp, err := ask(ctx, rpc.ConfigServiceClient.ListTenants, &rpc.ListTenantsRequest{Path: path})
			return resp.GetTenants(), err
		})
	networks := listCommand("networks [TENANT[/NETWORK]]", "List networks", "  weft get networks acme", networkView,
		func(ctx context.Context, path string) ([]*rpc.Network, error) {
			resp, err := ask(ctx, rpc.ConfigServiceClient.ListNetworks, &rpc.ListNetworksRequest{Path: path})
			return resp.GetNetworks(), err
		})
	ports := listCommand("ports [TENANT[/NETWORK[/PORT]]]", "List ports, with their addresses and hosts", "  weft get ports acme/web -o json", portView,
		func(ctx context.Context, path string) ([]*rpc.Port, error) {
			resp, err := ask(ctx, rpc.ConfigServiceClient.ListPorts, &rpc.ListPortsRequest{Path: path})
			return resp.GetPorts(), err
		})
	hosts := listCommand("hosts [HOST]", "List the hosts that have joined", "  weft get hosts", hostView,
		func(ctx context.Context, path string) ([]*rpc.Host, error) {
			resp, err := ask(ctx, rpc.ConfigServiceClient.ListHosts, &rpc.ListHostsRequest{Path: path})
			return resp.GetHosts(), err
		})
	tenants.ValidArgsFunction = completePath(tenantDepth, false)
	networks.ValidArgsFunction = completePath(networkDepth, false)
	ports.ValidArgsFunction = completePath(portDepth, false)
	return family("get", "List tenants, networks, ports or hosts", "  weft get ports acme/web", tenants, networks, ports, hosts)
}

func listCommand[Message, Row any](use, short, example string, v view[Message, Row], list func(context.Context, string) ([]Message, error)) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: example, Args: cobra.MaximumNArgs(1)}
	cmd.Aliases = []string{strings.TrimSuffix(cmd.Name(), "s")}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// Completion leaves a slash after a tenant or a network.
		messages, err := list(cmd.Context(), strings.TrimSuffix(cmd.Flags().Arg(0), "/"))
		if err != nil {
			return err
		}
		return v.printAll(cmd.OutOrStdout(), *output, messages)
	}
	return cmd
}
