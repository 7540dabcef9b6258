package cli

import (
	"context"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func tenantCommand() *cobra.Command {
	k := kind[*rpc.Tenant, tenantRow]{name: "tenant", path: "acme", depth: tenantDepth, view: tenantView}
	create := &cobra.Command{Use: "create PATH", Short: "Make a tenant", Example: "  weft tenant create acme"}
	return family("tenant", "Create or delete a tenant", create.Example,
		k.command(create, func(ctx context.Context, path string) (*rpc.Tenant, error) {
			resp, err := ask(ctx, rpc.ConfigServiceClient.CreateTenant, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: path}})
			return resp.GetTenant(), err
		}),
		k.deleteCommand("Delete a tenant that has no networks", func(ctx context.Context, path string) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteTenant, &rpc.DeleteTenantRequest{Name: path})
			return err
		}))
}
