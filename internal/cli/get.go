package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func getCommand() *cobra.Command {
	return family("get", "List tenants, networks, ports, routers, hosts and more", "  weft get ports acme/web",
		listCommand("tenants [TENANT]", "List tenants, with what they have and may have", "  weft get tenants", tenantView, listTenants, tenantPath),
		listCommand("networks [TENANT[/NETWORK]]", "List networks", "  weft get networks acme", networkView, listNetworks, networkPath),
		listCommand("ports [TENANT[/NETWORK[/PORT]]]", "List ports, with their addresses and hosts", "  weft get ports acme/web -o json", portView, listPorts, portPath),
		listCommand("routers [TENANT[/ROUTER]]", "List routers", "  weft get routers acme", routerView, listRouters, routerPath),
		listCommand("security-groups [TENANT[/GROUP]]", "List security groups", "  weft get security-groups acme", groupView, listGroups, groupPath),
		listCommand("rules [TENANT[/GROUP]]", "List the rules of security groups", "  weft get rules acme/web", ruleView, listRules, groupPath),
		listCommand("public-pools [POOL]", "List the pools of public addresses", "  weft get public-pools", poolView, listPools, poolPath),
		getServersCommand(),
		getSwitchesCommand(),
		listCommand("credentials [NAME]", "List the credentials of people and programs", "  weft get credentials", credentialView, listCredentials, credentialPath),
		listCommand("tokens [NAME]", "List the join tokens that have not expired", "  weft get tokens", tokenView, listTokens, tokenPath),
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

// pageSize keeps a server from building a large cluster's list in one piece.
const pageSize = 5000

// listAll asks for a listing a page at a time.
func listAll[Request, M any, Response interface{ GetNextPageToken() string }](ctx context.Context,
	method func(rpc.ConfigServiceClient, context.Context, *Request) (Response, error), req *Request, token *string, items func(Response) []M,
) (all []M, _ error) {
	_, err := ask(ctx, func(c rpc.ConfigServiceClient, ctx context.Context, req *Request) (*[]M, error) {
		for {
			resp, err := method(c, ctx, req)
			if all, *token = append(all, items(resp)...), resp.GetNextPageToken(); err != nil || *token == "" {
				return &all, err
			}
		}
	}, req)
	return all, err
}

func listTenants(ctx context.Context, path string) ([]*rpc.Tenant, error) {
	req := &rpc.ListTenantsRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListTenants, req, &req.PageToken, (*rpc.ListTenantsResponse).GetTenants)
}

func listNetworks(ctx context.Context, path string) ([]*rpc.Network, error) {
	req := &rpc.ListNetworksRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListNetworks, req, &req.PageToken, (*rpc.ListNetworksResponse).GetNetworks)
}

func listPorts(ctx context.Context, path string) ([]*rpc.Port, error) {
	req := &rpc.ListPortsRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListPorts, req, &req.PageToken, (*rpc.ListPortsResponse).GetPorts)
}

func listRouters(ctx context.Context, path string) ([]*rpc.Router, error) {
	req := &rpc.ListRoutersRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListRouters, req, &req.PageToken, (*rpc.ListRoutersResponse).GetRouters)
}

func listGroups(ctx context.Context, path string) ([]*rpc.SecurityGroup, error) {
	req := &rpc.ListSecurityGroupsRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListSecurityGroups, req, &req.PageToken, (*rpc.ListSecurityGroupsResponse).GetSecurityGroups)
}

func listPools(ctx context.Context, path string) ([]*rpc.PublicPool, error) {
	req := &rpc.ListPublicPoolsRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListPublicPools, req, &req.PageToken, (*rpc.ListPublicPoolsResponse).GetPublicPools)
}

func listHosts(ctx context.Context, path string) ([]*rpc.Host, error) {
	req := &rpc.ListHostsRequest{Path: path, PageSize: pageSize}
	return listAll(ctx, rpc.ConfigServiceClient.ListHosts, req, &req.PageToken, (*rpc.ListHostsResponse).GetHosts)
}
