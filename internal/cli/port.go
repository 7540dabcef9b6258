package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

var portKind = kind[*rpc.Port, portRow]{name: "port", path: "acme/web/web1", labels: portPath, view: portView}

// portCommand returns the port family: the cluster's commands, and the extra ones of a host.
func portCommand(extra ...*cobra.Command) *cobra.Command {
	cmd := family("port", "Manage a port, a guest's place in a network", "  weft port create acme/web/web1",
		portCreateCommand(),
		portSetCommand(),
		portKind.deleteIfCommand("Delete a port that runs on no host", func(ctx context.Context, path string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeletePort, &rpc.DeletePortRequest{Name: path, Version: version})
			return err
		}),
		portReleaseCommand())
	cmd.AddCommand(extra...)
	return cmd
}

func portCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH",
		Short: "Make a port",
		Long:  "Make a port. A MAC or an address that is not given is allocated.",
		Example: `  weft port create acme/web/web1
  weft port create acme/web/web2 --mac 52:54:00:00:01:0a --ip 10.0.1.10
  weft port create acme/web/web3 --security-group web --public-ip dmz --rate-out 200Mbit`,
	}
	m := portFlags(cmd)
	return portKind.command(cmd, func(ctx context.Context, path string) (*rpc.Port, error) {
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.CreatePort, &rpc.CreatePortRequest{Port: m})
		return resp.GetPort(), err
	})
}

func portSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH",
		Short: "Change a port's settings",
		Long: `Change the settings that are given, and keep the others.

--ip replaces the port's addresses of that family, IPv4 or IPv6. Any other
flag that may be repeated replaces the whole list, and "" empties it.`,
		Example: "  weft port set acme/web/web1 --ip 10.0.1.20",
	}
	m := portFlags(cmd)
	versionFlag(cmd, &m.Version)
	return portKind.command(cmd, func(ctx context.Context, path string) (*rpc.Port, error) {
		fields, err := givenFields(cmd.Flags(), map[string]string{
			"mac": "mac", "ip": "ips", "source-check": "source_check", "security-group": "security_groups",
			"allowed-address": "allowed_addresses", "public-ip": "public_ips", "rate-in": "rate_limit.in", "rate-out": "rate_limit.out",
		})
		if err != nil {
			return nil, err
		}
		// The server would keep the old value, and hide a script's unset variable.
		switch flags := cmd.Flags(); {
		case flags.Changed("mac") && m.GetMac() == "":
			return nil, usageError{errors.New("--mac is empty: give the port's new MAC")}
		case flags.Changed("ip") && len(m.GetIps()) == 0:
			return nil, usageError{errors.New("--ip is empty: give the port's new address")}
		}
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.SetPort, &rpc.SetPortRequest{Port: m, Fields: fields})
		return resp.GetPort(), err
	})
}

func portReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "release PATH",
		Short: "Free a port whose host is dead",
		Long: `Free a port whose host is dead, so that it can be attached elsewhere, or deleted.
On a host that works, use 'weft port detach'.`,
		Example: "  weft port release acme/web/web1",
	}
	return portKind.command(cmd, func(ctx context.Context, path string) (*rpc.Port, error) {
		resp, err := ask(ctx, rpc.ConfigServiceClient.ReleasePort, &rpc.ReleasePortRequest{Name: path})
		return resp.GetPort(), err
	})
}

// portFlags returns the message that the flags fill.
func portFlags(cmd *cobra.Command) *rpc.Port {
	m := &rpc.Port{RateLimit: &rpc.RateLimit{}}
	cmd.Flags().StringVar(&m.Mac, "mac", "", "the guest's `MAC`")
	cmd.Flags().StringSliceVar(&m.Ips, "ip", nil, "an `address` in one of the network's subnets; may be repeated")
	cmd.Flags().StringSliceVar(&m.AllowedAddresses, "allowed-address", nil, "a further `address` that the guest may use, and share with others; may be repeated")
	cmd.Flags().StringSliceVar(&m.PublicIps, "public-ip", nil, "an `address` of a public pool, or a pool's name to have one allocated; may be repeated")
	completeWith(cmd, "public-ip", func(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		return completePath(poolPath, false)(cmd, nil, typed)
	})
	cmd.Flags().StringVar(&m.RateLimit.In, "rate-in", "", "the most that the guest receives, as a `rate` such as 1Gbit")
	cmd.Flags().StringVar(&m.RateLimit.Out, "rate-out", "", "the most that the guest sends, as a `rate` such as 200Mbit")
	groupsFlag(cmd, &m.SecurityGroups, "a security `group`, in place of the network's")
	sourceCheckFlag(cmd, &m.SourceCheck, `enforce, log, off, or "" for the network's`)
	return m
}
