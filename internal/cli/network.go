package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/rpc"
)

var networkKind = kind[*rpc.Network, networkRow]{name: "network", path: "acme/web", depth: networkDepth, view: networkView}

func networkCommand() *cobra.Command {
	return family("network", "Create, change or delete a network", "  weft network create acme/web --subnet 10.0.1.0/24",
		networkCreateCommand(),
		networkSetCommand(),
		networkKind.deleteCommand("Delete a network that has no ports", func(ctx context.Context, path string) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteNetwork, &rpc.DeleteNetworkRequest{Name: path})
			return err
		}))
}

func networkCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH",
		Short: "Make a network, and its tenant if that is missing",
		Long: `Make a network, and its tenant if that is missing.

With subnets, weft gives the ports their addresses and holds them to those.
Without, the network is plain Ethernet, and its guests choose their own.`,
		Example: `  weft network create acme/web --subnet 10.0.1.0/24 --subnet fd00:1::/64 --bridge br-web
  weft network create acme/db --subnet 10.0.2.0/24,gateway=10.0.2.254,pool=10.0.2.100-10.0.2.199`,
	}
	m := networkFlags(cmd)
	return networkKind.command(cmd, func(ctx context.Context, path string) (*rpc.Network, error) {
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.CreateNetwork, &rpc.CreateNetworkRequest{Network: m})
		return resp.GetNetwork(), err
	})
}

func networkSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH",
		Short: "Change a network's settings",
		Long: `Change the settings that are given, and keep the others.

--subnet replaces the whole list. "", or 0 for a number, restores the default.`,
		Example: "  weft network set acme/web --source-check log",
	}
	m := networkFlags(cmd)
	return networkKind.command(cmd, func(ctx context.Context, path string) (*rpc.Network, error) {
		fields, err := givenFields(cmd.Flags(), map[string]string{
			"subnet": "subnets", "mtu": "mtu", "source-check": "source_check", "broadcast-limit": "broadcast_limit",
			"bridge": "bridge", "auto-ports": "auto_ports",
		})
		if err != nil {
			return nil, err
		}
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.SetNetwork, &rpc.SetNetworkRequest{Network: m, Fields: fields})
		return resp.GetNetwork(), err
	})
}

// networkFlags returns the message that the flags fill.
func networkFlags(cmd *cobra.Command) *rpc.Network {
	m := &rpc.Network{AutoPorts: new(true)}
	cmd.Flags().Var((*subnetList)(&m.Subnets), "subnet", "a subnet, as `CIDR`[,gateway=IP][,pool=FIRST-LAST]; may be repeated")
	cmd.Flags().Var((*decimal)(&m.Mtu), "mtu", "the guests' MTU, fixed when the network is made (default: the most that every host carries)")
	cmd.Flags().Var((*decimal)(&m.BroadcastLimit), "broadcast-limit",
		fmt.Sprintf("frames a second that a port may broadcast or multicast (default %d)", model.DefaultBroadcastLimit))
	cmd.Flags().StringVar(&m.Bridge, "bridge", "", "the `name` of a bridge for every host to have; a guest that is put on it joins the network")
	cmd.Flags().BoolVar(m.AutoPorts, "auto-ports", true, "make a port for a guest on the bridge that has none; turn it off with --auto-ports=false")
	sourceCheckFlag(cmd, &m.SourceCheck, "enforce (the default), log or off")
	return m
}

// A subnetList is the value of --subnet. The server judges the addresses.
type subnetList []*rpc.Subnet

func (l *subnetList) Type() string { return "subnet" }

func (l *subnetList) String() string {
	return strings.Join(each(*l, (*rpc.Subnet).GetCidr), ",")
}

func (l *subnetList) Set(s string) error {
	var last *rpc.Subnet
	for item := range strings.FieldsFuncSeq(s, func(r rune) bool { return r == ',' || r == ' ' }) {
		key, value, named := strings.Cut(item, "=")
		if !named {
			key, value = "cidr", item
		}
		switch key = strings.ToLower(key); {
		case key == "cidr":
			last = &rpc.Subnet{Cidr: value}
			*l = append(*l, last)
		case key == "gateway" && last != nil && last.Gateway == "":
			last.Gateway = value
		case key == "pool" && last != nil && last.Pool == "":
			last.Pool = value
		default:
			return errors.New("write it as CIDR[,gateway=IP][,pool=FIRST-LAST]")
		}
	}
	return nil
}
