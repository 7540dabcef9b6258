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

var networkKind = kind[*rpc.Network, networkRow]{name: "network", path: "acme/web", labels: networkPath, view: networkView}

func networkCommand() *cobra.Command {
	return family("network", "Create, change or delete a network", "  weft network create acme/web --subnet 10.0.1.0/24",
		networkCreateCommand(),
		networkSetCommand(),
		networkKind.deleteIfCommand("Delete a network that has no ports, and is on no router", func(ctx context.Context, path string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteNetwork, &rpc.DeleteNetworkRequest{Name: path, Version: version})
			return err
		}))
}

func networkCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH",
		Short: "Make a network, and its tenant if that is missing",
		Long: `Make a network, and its tenant if that is missing.

With subnets, weft gives the ports their addresses and holds them to those.
Without, the network is plain Ethernet, and its guests choose their own.

--nat puts the network on its tenant's router "main", or the one that --router
names, and gives that router a way outside. A router that is missing is made.`,
		Example: `  weft network create acme/web --subnet 10.0.1.0/24 --subnet fd00:1::/64 --bridge br-web --nat
  weft network create acme/db --subnet 10.0.2.0/24,gateway=10.0.2.254,pool=10.0.2.100-10.0.2.199 --router main
  weft network create acme/legacy --physical-interface bond0.30 --physical-host host-a,host-b`,
	}
	req := &rpc.CreateNetworkRequest{Network: networkFlags(cmd)}
	cmd.Flags().BoolVar(&req.Nat, "nat", false, "let the guests reach the outside, through NAT on their hosts")
	cmd.Flags().StringVar(&req.Router, "router", "", "the `name` of a router of the tenant's to put the network on")
	completeReferences(cmd, namesOf(listRouters), "router")
	return networkKind.command(cmd, func(ctx context.Context, path string) (*rpc.Network, error) {
		req.Network.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.CreateNetwork, req)
		if opened := resp.GetOpenedNetworks(); len(opened) > 0 {
			fmt.Fprintf(cmd.ErrOrStderr(), "weft: the router had no way outside, and now gives one to %s too\n", model.Enumerate(opened))
		}
		return resp.GetNetwork(), err
	})
}

func networkSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH",
		Short: "Change a network's settings",
		Long: `Change the settings that are given, and keep the others.

A flag that may be repeated replaces the whole list.
"", or 0 for a number, restores the default.`,
		Example: "  weft network set acme/web --source-check log",
	}
	m := networkFlags(cmd)
	versionFlag(cmd, &m.Version)
	return networkKind.command(cmd, func(ctx context.Context, path string) (*rpc.Network, error) {
		fields, err := givenFields(cmd.Flags(), map[string]string{
			"subnet": "subnets", "mtu": "mtu", "source-check": "source_check", "broadcast-limit": "broadcast_limit",
			"bridge": "bridge", "auto-ports": "auto_ports", "dhcp": "dhcp", "dhcp-relay": "dhcp_relay", "security-group": "security_groups",
			"physical-interface": "physical.interface", "physical-host": "physical.hosts",
		})
		if err != nil {
			return nil, err
		}
		if cmd.Flags().Changed("physical-interface") && m.GetPhysical().GetInterface() == "" {
			fields.Paths = append(fields.Paths, "physical.hosts") // they go with it
		}
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.SetNetwork, &rpc.SetNetworkRequest{Network: m, Fields: fields})
		return resp.GetNetwork(), err
	})
}

// networkFlags returns the message that the flags fill.
func networkFlags(cmd *cobra.Command) *rpc.Network {
	m := &rpc.Network{AutoPorts: new(true), Dhcp: new(true), Physical: &rpc.Physical{}}
	cmd.Flags().Var((*subnetList)(&m.Subnets), "subnet", "a subnet, as `CIDR`[,gateway=IP][,pool=FIRST-LAST][,dns=IP...]; may be repeated")
	cmd.Flags().Var((*decimal)(&m.Mtu), "mtu", "the guests' MTU, fixed when the network is made (default: the most that every host carries)")
	cmd.Flags().Var((*decimal)(&m.BroadcastLimit), "broadcast-limit",
		fmt.Sprintf("frames a second that a port may broadcast or multicast (default %d)", model.DefaultBroadcastLimit))
	cmd.Flags().StringVar(&m.Bridge, "bridge", "", "the `name` of a bridge for every host to have; a guest that is put on it joins the network")
	cmd.Flags().BoolVar(m.AutoPorts, "auto-ports", true, "make a port for a guest on the bridge that has none; turn it off with --auto-ports=false")
	cmd.Flags().BoolVar(m.Dhcp, "dhcp", true, "answer DHCP and send router advertisements; turn it off with --dhcp=false")
	cmd.Flags().StringSliceVar(&m.DhcpRelay, "dhcp-relay", nil, "the `address` of the tenant's own DHCP server, to relay to; may be repeated")
	cmd.Flags().StringVar(&m.Physical.Interface, "physical-interface", "", "join the network to a real segment, by this `device` of the hosts")
	cmd.Flags().StringSliceVar(&m.Physical.Hosts, "physical-host", nil, "a `host` that has that device, the preferred one first; may be repeated")
	groupsFlag(cmd, &m.SecurityGroups, "a security `group` for the ports that name none")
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
	var key string
	for _, item := range words(s) {
		value := item
		if name, rest, named := strings.Cut(item, "="); named {
			key, value = name, rest
		} else if key != "dns" || strings.Contains(item, "/") {
			key = "cidr"
		}
		switch key = strings.ToLower(key); {
		case key == "cidr":
			last = &rpc.Subnet{Cidr: value}
			*l = append(*l, last)
		case key == "gateway" && last != nil && last.Gateway == "":
			last.Gateway = value
		case key == "pool" && last != nil && last.Pool == "":
			last.Pool = value
		case key == "dns" && last != nil:
			last.Dns = append(last.Dns, value)
		default:
			return errors.New("write it as CIDR[,gateway=IP][,pool=FIRST-LAST][,dns=IP...]")
		}
	}
	return nil
}
