package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"weft/encap"
	"weft/internal/libvirt"
	"weft/internal/model"
	"weft/internal/rpc"
)

func portXMLCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "xml PATH",
		Short: "Print the libvirt interface for a port",
		Long: `Print the interface for a libvirt domain's <devices>, with the port's MAC and its
network's MTU. If the network has no bridge, the interface is of type ethernet,
and the domain's <metadata> needs the element that --metadata prints.`,
		Example: `  weft port xml acme/web/web1 | virsh attach-device web1 /dev/stdin --persistent
  weft port xml acme/db/db1 --metadata`,
		Args:              onePath(portKind.path),
		ValidArgsFunction: completePath(portPath, false),
	}
	metadata := cmd.Flags().Bool("metadata", false, "print the element that names the port in the domain's <metadata>")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		port, err := libvirtPort(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		text := libvirt.MetadataXML(port)
		if !*metadata {
			if text, err = libvirt.InterfaceXML(port); err != nil {
				return err
			}
			if port.Bridge == "" {
				fmt.Fprintf(cmd.ErrOrStderr(), "Network %s has no bridge, so the domain's <metadata> also needs: weft port xml %s --metadata\n", port.Name.Network(), port.Name)
			}
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), text)
		return err
	}
	return cmd
}

func libvirtPort(ctx context.Context, path string) (port libvirt.Port, err error) {
	if port.Name, err = model.ParsePortName(path); err != nil {
		return port, err
	}
	ports, err := ask(ctx, rpc.ConfigServiceClient.ListPorts, &rpc.ListPortsRequest{Path: string(port.Name)})
	if err != nil {
		return port, err
	}
	networks, err := ask(ctx, rpc.ConfigServiceClient.ListNetworks, &rpc.ListNetworksRequest{Path: string(port.Name.Network())})
	if err != nil {
		return port, err
	}
	if len(ports.GetPorts()) != 1 || len(networks.GetNetworks()) != 1 {
		return port, fmt.Errorf("port %q does not exist: 'weft get ports' lists those that do", port.Name)
	}
	network := networks.GetNetworks()[0]
	port.MTU, port.Bridge = int(network.GetMtu()), model.BridgeName(network.GetBridge())
	port.MAC, err = encap.ParseMAC(ports.GetPorts()[0].GetMac())
	return port, err
}
