package cli

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"weft/encap"
	"weft/internal/rpc"
)

type fabricRow struct {
	VXLANPort uint32 `json:"vxlan_port"`
}

var fabricView = view[*rpc.Fabric, fabricRow]{
	row: func(m *rpc.Fabric) fabricRow {
		return fabricRow{VXLANPort: cmp.Or(m.GetVxlanPort(), encap.DefaultPort)}
	},
	heads: []string{"VXLAN-PORT"},
	cells: func(r fabricRow) []string { return []string{fmt.Sprint(r.VXLANPort)} },
}

func fabricCommand() *cobra.Command {
	set := &cobra.Command{
		Use:     "set",
		Short:   "Change the fabric's settings",
		Example: "  weft fabric set --vxlan-port 4790",
		Args:    noArgs,
	}
	m := &rpc.Fabric{}
	set.Flags().Var((*decimal)(&m.VxlanPort), "vxlan-port", fmt.Sprintf("the UDP port of every host's tunnels; 0 for the default, %d", encap.DefaultPort))
	output := formatFlag(set)
	set.RunE = func(cmd *cobra.Command, _ []string) error {
		fields, err := givenFields(cmd.Flags(), map[string]string{"vxlan-port": "vxlan_port"})
		if err != nil {
			return err
		}
		resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.SetFabric, &rpc.SetFabricRequest{Fabric: m, Fields: fields})
		if err != nil {
			return err
		}
		return fabricView.printOne(cmd.OutOrStdout(), *output, resp.GetFabric())
	}
	return family("fabric", "Set up the network between the hosts", set.Example, set)
}
