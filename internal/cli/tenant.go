package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func tenantCommand() *cobra.Command {
	k := kind[*rpc.Tenant, tenantRow]{name: "tenant", path: "acme", labels: tenantPath, view: tenantView}
	create := &cobra.Command{Use: "create PATH", Short: "Make a tenant", Example: "  weft tenant create acme"}
	set := &cobra.Command{
		Use:   "set PATH",
		Short: "Change a tenant's settings or its quota",
		Long: `Change the settings and the limits that are given, and keep the others.

A limit below what the tenant has deletes nothing, and only keeps it from growing.
RESOURCE=none lifts one limit, and --quota none all.`,
		Example: `  weft tenant set acme --dscp af21
  weft tenant set acme --quota ports=500,public-ips=0,rules=none`,
	}
	m := &rpc.Tenant{}
	quota := &quotaList{tenant: m}
	versionFlag(set, &m.Version)
	for _, cmd := range []*cobra.Command{create, set} {
		cmd.Flags().StringVar(&m.Dscp, "dscp", "", "the `class` of its traffic between the hosts: 0 to 63, or a name such as af21, cs1 or ef")
		cmd.Flags().Var(quota, "quota", "the most that it may have, as `RESOURCE=NUMBER`[,...], of "+strings.Join(resourceKeys(), ", "))
	}
	return family("tenant", "Create, change or delete a tenant", create.Example,
		k.command(create, func(ctx context.Context, path string) (*rpc.Tenant, error) {
			m.Name = path
			resp, err := ask(ctx, rpc.ConfigServiceClient.CreateTenant, &rpc.CreateTenantRequest{Tenant: m})
			return resp.GetTenant(), err
		}),
		k.command(set, func(ctx context.Context, path string) (*rpc.Tenant, error) {
			fields, err := givenFields(set.Flags(), map[string]string{"dscp": "dscp", "quota": ""})
			if err != nil {
				return nil, err
			}
			m.Name, fields.Paths = path, append(fields.Paths, quota.fields...)
			resp, err := ask(ctx, rpc.ConfigServiceClient.SetTenant, &rpc.SetTenantRequest{Tenant: m, Fields: fields})
			return resp.GetTenant(), err
		}),
		k.deleteIfCommand("Delete a tenant that has no networks, routers or security groups", func(ctx context.Context, path string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteTenant, &rpc.DeleteTenantRequest{Name: path, Version: version})
			return err
		}))
}
