package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func getCommand() *cobra.Command {
	return family("get", "List tenants, networks, ports, routers, hosts and more", "  weft get ports acme/web",
		listCommand("tenants [TENANT]", "List tenants", "  weft get tenants", tenantView, listTenants, tenantPath),
		listCommand("networks [TENANT[/NETWORK]]", "List networks", "  weft get networks acme", networkView, listNetworks, networkPath),
		listCommand("ports [TENANT[/NETWORK[/PORT]]]", "List ports, with their addresses and hosts", "  weft get ports acme/web -o json", portView, listPorts, portPath),
		listCommand("routers [TENANT[/ROUTER]]", "List routers", "  weft get routers acme", routerView, listRouters, routerPath),
		listCommand("security-groups [TENANT[/GROUP]]", "List security groups", "  weft get security-groups acme", groupView, listGroups, groupPath),
		listCommand("rules [TENANT[/GROUP]]", "List the rules of security groups", "  weft get rules acme/web", ruleView, listRules, groupPath),
		listCommand("public-pools [POOL]", "List the pools of public addresses", "  weft get public-pools", poolView, listPools, poolPath),
		getServersCommand(),
		listCommand("hosts [HOST]", "List the hosts that have joined", "  weft get hosts", hostView, listHosts, []lister{namesOf(listHosts)}))
}

func listCommand[Message, Row any](use, short, example string, v view[Message, Row], list func(context.Context, string) ([]Message, error), labels []lister) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: example, Args: cobra.MaximumNArgs(1), ValidArgsFunction: completePath(labels, false)}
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

func listTenants(ctx context.Context, path string) ([]*rpc.Tenant, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListTenants, &rpc.ListTenantsRequest{Path: path})
	return resp.GetTenants(), err
}

func listNetworks(ctx context.Context, path string) ([]*rpc.Network, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListNetworks, &rpc.ListNetworksRequest{Path: path})
	return resp.GetNetworks(), err
}

func listPorts(ctx context.Context, path string) ([]*rpc.Port, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListPorts, &rpc.ListPortsRequest{Path: path})
	return resp.GetPorts(), err
}

func listRouters(ctx context.Context, path string) ([]*rpc.Router, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListRouters, &rpc.ListRoutersRequest{Path: path})
	return resp.GetRouters(), err
}

func listGroups(ctx context.Context, path string) ([]*rpc.SecurityGroup, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListSecurityGroups, &rpc.ListSecurityGroupsRequest{Path: path})
	return resp.GetSecurityGroups(), err
}

func listPools(ctx context.Context, path string) ([]*rpc.PublicPool, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListPublicPools, &rpc.ListPublicPoolsRequest{Path: path})
	return resp.GetPublicPools(), err
}

func listHosts(ctx context.Context, path string) ([]*rpc.Host, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.ListHosts, &rpc.ListHostsRequest{Path: path})
	return resp.GetHosts(), err
}
