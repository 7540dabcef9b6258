package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func poolCommand() *cobra.Command {
	k := kind[*rpc.PublicPool, poolRow]{name: "public-pool", path: "dmz", labels: poolPath, view: poolView}
	create := &cobra.Command{
		Use:   "create NAME",
		Short: "Make a pool of public addresses",
		Long: `Make a pool of addresses that map one to one onto ports of any tenant.

With --interface, a port's host announces its address there. Without, the address
is a route in that host's kernel, for a routing daemon to pass on.`,
		Example: "  weft public-pool create dmz --subnet 203.0.113.0/24,gateway=203.0.113.1 --interface eth2",
	}
	set := &cobra.Command{
		Use:     "set NAME",
		Short:   "Change a public pool's settings",
		Long:    "Change the settings that are given, and keep the others. --subnet replaces the whole list.",
		Example: "  weft public-pool set dmz --subnet 203.0.113.0/24 --subnet 2001:db8:1::/64",
	}
	m := &rpc.PublicPool{}
	for _, cmd := range []*cobra.Command{create, set} {
		cmd.Flags().Var((*subnetList)(&m.Subnets), "subnet", "a subnet, as `CIDR`[,gateway=IP][,pool=FIRST-LAST]; may be repeated")
		cmd.Flags().StringVar(&m.Interface, "interface", "", "the `device` on which hosts announce the addresses")
	}
	versionFlag(set, &m.Version)
	return family("public-pool", "Create, change or delete a pool of public addresses", create.Example,
		k.command(create, func(ctx context.Context, name string) (*rpc.PublicPool, error) {
			m.Name = name
			resp, err := ask(ctx, rpc.ConfigServiceClient.CreatePublicPool, &rpc.CreatePublicPoolRequest{PublicPool: m})
			return resp.GetPublicPool(), err
		}),
		k.command(set, func(ctx context.Context, name string) (*rpc.PublicPool, error) {
			fields, err := givenFields(set.Flags(), map[string]string{"subnet": "subnets", "interface": "interface"})
			if err != nil {
				return nil, err
			}
			m.Name = name
			resp, err := ask(ctx, rpc.ConfigServiceClient.SetPublicPool, &rpc.SetPublicPoolRequest{PublicPool: m, Fields: fields})
			return resp.GetPublicPool(), err
		}),
		k.deleteIfCommand("Delete a public pool whose addresses no port has", func(ctx context.Context, name string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeletePublicPool, &rpc.DeletePublicPoolRequest{Name: name, Version: version})
			return err
		}))
}

type poolRow struct {
	Name      string          `json:"name"`
	Subnets   []poolSubnetRow `json:"subnets"`
	Interface string          `json:"interface"`
	Version   int64           `json:"version"`
}

type poolSubnetRow struct {
	CIDR    string `json:"cidr"`
	Gateway string `json:"gateway"` // empty for none
	Pool    string `json:"pool"`    // empty for the whole subnet
}

var poolView = view[*rpc.PublicPool, poolRow]{
	row: func(m *rpc.PublicPool) poolRow {
		return poolRow{Version: m.GetVersion(), Name: m.GetName(), Interface: m.GetInterface(), Subnets: each(m.GetSubnets(), func(s *rpc.Subnet) poolSubnetRow {
			return poolSubnetRow{CIDR: s.GetCidr(), Gateway: s.GetGateway(), Pool: s.GetPool()}
		})}
	},
	heads: []string{"NAME", "SUBNETS", "INTERFACE"},
	cells: func(r poolRow) []string {
		return []string{r.Name, strings.Join(each(r.Subnets, func(s poolSubnetRow) string { return s.CIDR }), ","), r.Interface}
	},
}
