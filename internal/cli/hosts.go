package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

func hostCommand() *cobra.Command {
	var force bool
	k := kind[*rpc.Host, hostRow]{name: "host", path: "host-b"}
	remove := k.deleteCommand("Retire a host, and revoke its certificate", func(ctx context.Context, name string) error {
		_, err := ask(ctx, rpc.ConfigServiceClient.DeleteHost, &rpc.DeleteHostRequest{Name: name, Force: force})
		return err
	})
	remove.Use, remove.ValidArgsFunction = "delete HOST", completeHost
	remove.Long = `Retire a host. Its certificate stops working at once, and the other hosts stop
accepting its packets. To come back, it must join with a token.`
	remove.Flags().BoolVar(&force, "force", false, "release the host's ports, which cuts their guests off")
	return family("host", "Retire a host", remove.Example, remove)
}

func completeHost(cmd *cobra.Command, args []string, typed string) (names []string, _ cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionPatience)
	defer cancel()
	hosts, _ := listHosts(ctx, "")
	for _, h := range hosts {
		if strings.HasPrefix(h.GetName(), typed) {
			names = append(names, h.GetName())
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
