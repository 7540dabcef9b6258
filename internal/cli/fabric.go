package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/spain"
	"weft/vlb"
)

func fabricCommand() *cobra.Command {
	return family("fabric", "Set up the network between the hosts", `  weft fabric plan -f topology.dot
  weft fabric set --mode spain -f topology.dot
  weft fabric check`,
		fabricShowCommand(), fabricSetCommand(), fabricPlanCommand(), fabricConfigCommand(), fabricDrawCommand(), fabricCheckCommand(), fabricAcceptCommand())
}

type fabricRow struct {
	Mode           string   `json:"mode"`
	Discover       bool     `json:"discover"`
	VXLANPort      uint16   `json:"vxlan_port"`
	Paths          int      `json:"paths"`
	Anycast        []string `json:"anycast"`
	AnycastSources string   `json:"anycast_sources"`
	VLANs          string   `json:"vlans"` // empty for the default
	Prefix         string   `json:"prefix"`
	Labels         string   `json:"labels"`
	Underlay       []string `json:"underlay"`
	Switches       int      `json:"switches"`
	Links          int      `json:"links"`
	Version        int64    `json:"version"`
}

var fabricView = view[*rpc.Fabric, fabricRow]{
	row: func(m *rpc.Fabric) fabricRow {
		f, _ := m.Model() // the server has checked it
		return fabricRow{
			Version:        m.GetVersion(),
			Mode:           cmp.Or(m.GetMode(), string(model.ModeVLB)),
			Discover:       f.Discover,
			VXLANPort:      f.TunnelPort(),
			Paths:          modes.Paths(f),
			Anycast:        each(f.Anycast, netip.Addr.String),
			AnycastSources: cmp.Or(f.AnycastSources, vlb.DefaultSources).String(),
			VLANs:          m.GetVlans(),
			Prefix:         cmp.Or(f.Prefix, spain.DefaultPrefix).String(),
			Labels:         string(f.LabelsInUse()),
			Underlay:       orEmpty(m.GetUnderlay()),
			Switches:       len(m.GetSwitches()),
			Links:          len(m.GetLinks()),
		}
	},
	heads: []string{"MODE", "VXLAN-PORT", "PATHS", "ANYCAST", "SWITCHES", "LINKS"},
	cells: func(r fabricRow) []string {
		return []string{r.Mode, fmt.Sprint(r.VXLANPort), fmt.Sprint(r.Paths), strings.Join(r.Anycast, ","), fmt.Sprint(r.Switches), fmt.Sprint(r.Links)}
	},
}

func fabricShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show", Short: "Print the fabric's settings", Example: "  weft fabric show -o json", Args: noArgs}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.GetFabric, &rpc.GetFabricRequest{})
		if err != nil {
			return err
		}
		return fabricView.printOne(cmd.OutOrStdout(), *output, resp.GetFabric())
	}
	return cmd
}

func fabricSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set",
		Short: "Change the fabric's settings, or its topology",
		Long: `Change the settings that are given, and keep the others. An empty value, or 0, restores a default.

With -f, the switches and links become those of the file; its other settings are not read.`,
		Example: `  weft fabric set --vxlan-port 4790
  weft fabric set --anycast 10.255.0.1
  weft fabric set --mode spain -f topology.dot
  weft fabric set --mode torii --discover`,
		Args: noArgs,
	}
	m, flags := &rpc.Fabric{}, cmd.Flags()
	flags.StringVar(&m.Mode, "mode", "", "the `kind` of fabric: "+modeNames)
	completeModes(cmd, "mode")
	flags.BoolVar(&m.Discover, "discover", false, "for less, torii and portland, take the topology from switches that run 'weft switch'; --discover=false ends that")
	labelsFlag(cmd, &m.Labels)
	flags.Var((*decimal)(&m.VxlanPort), "vxlan-port", fmt.Sprintf("the UDP port of every host's tunnels; by default %d", encap.DefaultPort))
	flags.Var((*decimal)(&m.Paths), "paths", fmt.Sprintf("the most paths that a pair has; by default %d, and %d in spain", fabric.MaxPaths, spain.DefaultPaths))
	flags.StringSliceVar(&m.Anycast, "anycast", nil, "for vlb, the `addresses` that the intermediate switches share")
	flags.StringVar(&m.AnycastSources, "anycast-sources", "", "for vlb, the `prefix` that packets to those come from; by default "+vlb.DefaultSources.String())
	flags.StringVar(&m.Vlans, "vlans", "", "for spain, the `range` of VLAN ids, as in 100-199")
	flags.StringVar(&m.Prefix, "prefix", "", "for spain, the `prefix` of the outer destinations; by default "+spain.DefaultPrefix.String())
	flags.StringSliceVar(&m.Underlay, "underlay", nil, "`prefixes` that no guest may reach, beside the hosts' own subnets")
	versionFlag(cmd, &m.Version)
	path := flags.StringP("file", "f", "", "take the topology from this `file`: "+topologyKinds)
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		fields, err := givenFields(flags, map[string]string{
			"mode": "mode", "discover": "discover", "vxlan-port": "vxlan_port", "paths": "paths", "anycast": "anycast",
			"anycast-sources": "anycast_sources", "vlans": "vlans", "prefix": "prefix", "labels": "labels", "underlay": "underlay", "file": "switches",
		})
		if err != nil {
			return err
		}
		explain := model.Faults.Err
		if slices.Contains(fields.GetPaths(), "switches") {
			fields.Paths = append(fields.Paths, "links")
			if explain, err = importTopology(cmd, *path, m); err != nil {
				return err
			}
		}
		resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.SetFabric, &rpc.SetFabricRequest{Fabric: m, Fields: fields})
		if faults, refused := errors.AsType[model.Faults](err); refused {
			return explain(faults)
		} else if err != nil {
			return err
		}
		return fabricView.printOne(cmd.OutOrStdout(), *output, resp.GetFabric())
	}
	return cmd
}

const modeNames = "vlb, spain, less, torii or portland"

func completeModes(cmd *cobra.Command, flag string) {
	completeFlag(cmd, flag, each(model.Modes, func(m model.Mode) string { return string(m) })...)
}

func labelsFlag(cmd *cobra.Command, value *string) {
	cmd.Flags().StringVar(value, "labels", "", "for less, the `kind` of labels: vlan (the default), mpls or less")
	completeFlag(cmd, "labels", string(model.LabelsVLAN), string(model.LabelsMPLS), string(model.LabelsLESS))
}

// importTopology gives m a file's switches and links, and returns what finds the lines of their faults.
func importTopology(cmd *cobra.Command, path string, m *rpc.Fabric) (func(model.Faults) error, error) {
	file, err := readTopology(cmd, path)
	if err != nil {
		return nil, err
	}
	if file.Foreign {
		current, err := clusterFabric(cmd.Context())
		if err != nil {
			return nil, err
		}
		noteMadeUpMACs(cmd, file.FillMACs(current.Topology))
	}
	read := rpc.FromFabric(file.Fabric)
	m.Switches, m.Links = read.GetSwitches(), read.GetLinks()
	return file.Explain, nil
}

func clusterFabric(ctx context.Context) (model.Fabric, error) {
	resp, err := ask(ctx, rpc.ConfigServiceClient.GetFabric, &rpc.GetFabricRequest{})
	if err != nil {
		return model.Fabric{}, err
	}
	f, faults := resp.GetFabric().Model()
	return f, faults.Err()
}
