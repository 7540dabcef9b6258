package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/render"
	"weft/internal/rpc"
	"weft/internal/rules"
)

type configOptions struct {
	file                                       *string
	format, template, mode, labels, linkPrefix string
	gateways                                   []string
}

func fabricConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config SWITCH",
		Short: "Print one switch's configuration",
		Long: `Print what a switch needs for the cluster's fabric, or with -f, for a file's.

The formats ovs, frr and linux are shell scripts, to be run on the switch as root.
For other switches there is json, or a Go template of your own over the same data.`,
		Example: `  weft fabric config leaf1 --format ovs | ssh root@leaf1 sh
  weft fabric config leaf1 --format frr -f fabric.yaml --gateway leaf1:swp1=192.0.2.1/24
  weft fabric config leaf1 --template vendor.tmpl`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one switch, as in 'weft fabric config leaf1 --format ovs'")
			}
			return nil
		},
	}
	o, flags := &configOptions{file: topologyFlag(cmd)}, cmd.Flags()
	flags.StringVar(&o.format, "format", "", "the `kind` of switch: ovs, frr or linux; or json, the default")
	flags.StringVar(&o.template, "template", "", "write the configuration with the Go template in this `file`")
	flags.StringVar(&o.mode, "mode", "", "with -f, the fabric's `mode`, whatever the file says: "+modeNames)
	labelsFlag(cmd, &o.labels)
	flags.StringSliceVar(&o.gateways, "gateway", nil, "for vlb, a switch's address in its hosts' subnet, as `SWITCH:PORT=ADDRESS/BITS`; may be repeated")
	flags.StringVar(&o.linkPrefix, "link-prefix", "", "for vlb, the `prefix` to number the links between switches from; by default "+rules.DefaultLinkPrefix.String())
	completeFlag(cmd, "format", string(render.OVS), string(render.FRR), string(render.Linux), string(render.JSON))
	completeModes(cmd, "mode")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return o.run(cmd, args[0]) }
	return cmd
}

func (o *configOptions) run(cmd *cobra.Command, name string) error {
	format, given, errChoice := o.choices()
	site, errSite := o.site()
	if err := errors.Join(errChoice, errSite); err != nil {
		return usageError{err}
	}
	write := func(s rules.Switch) ([]byte, error) { return render.Render(s, format) }
	if o.template != "" {
		text, err := os.ReadFile(o.template)
		if err != nil {
			return fmt.Errorf("reading the template: %w", err)
		}
		write = func(s rules.Switch) ([]byte, error) { return render.Template(s, o.template, string(text)) }
	}

	f, plan, err := loadFabric(cmd, *o.file, given)
	if err != nil {
		return err
	}
	if f.Discover {
		return errSelfMade
	}
	if err := format.Check(f.ModeInUse(), f.LabelsInUse()); err != nil {
		if *o.file != "" {
			return fmt.Errorf("%w, or another --mode", err)
		}
		return err
	}
	rulesOf := func() (rules.Switch, error) { return rules.VLB(f, site, name) }
	switch {
	case f.Mode.NeedsTopology() && (len(o.gateways) > 0 || o.linkPrefix != ""):
		return usageError{fmt.Errorf("--gateway and --link-prefix are for the mode vlb, and this fabric's is %s", f.Mode)}
	case f.Mode.NeedsTree():
		tree, mode, err := modes.Located(f) // before the topology gains ports
		if err != nil {
			return err
		}
		rulesOf = func() (rules.Switch, error) { return rules.Located(f, tree, mode, name) }
	case plan != nil:
		rulesOf = func() (rules.Switch, error) { return rules.SPAIN(f, plan, name) }
	}
	if *o.file == "" {
		if err := addHeardPorts(cmd, &f.Topology, name); err != nil {
			return err
		}
	}
	s, err := rulesOf()
	if err != nil {
		return err
	}
	config, err := write(s)
	if err != nil {
		return err
	}
	if b := s.Bridging; b != nil && b.MAC != nil && len(b.Deliveries) == 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "weft: no port of %.80q is known to have a host, so none gets a route: list them under its host-ports\n", name)
	}
	_, err = cmd.OutOrStdout().Write(config)
	return err
}

// choices returns the format, and the settings that are not left to the fabric.
func (o *configOptions) choices() (format render.Format, given model.Fabric, err error) {
	format = render.JSON
	switch {
	case o.format != "" && o.template != "":
		return "", given, errors.New("give --format or --template, not both")
	case o.mode != "" && *o.file == "":
		return "", given, errors.New("--mode needs -f: the cluster's mode changes with 'weft fabric set'")
	case o.labels != "" && *o.file == "":
		return "", given, errors.New("--labels needs -f: the cluster's labels change with 'weft fabric set'")
	case o.format != "":
		format, err = render.ParseFormat(o.format)
	}
	if err == nil && o.mode != "" {
		given.Mode, err = model.ParseMode(o.mode)
	}
	if err == nil && o.labels != "" {
		given.Labels, err = model.ParseLabels(o.labels)
	}
	return format, given, err
}

func (o *configOptions) site() (site rules.Site, err error) {
	if o.linkPrefix != "" {
		if site.LinkPrefix, err = model.ParseCIDR(o.linkPrefix); err != nil {
			return site, fmt.Errorf("--link-prefix: %w", err)
		}
	}
	site.Gateways = map[fabric.End]netip.Prefix{}
	for _, text := range o.gateways {
		i := strings.LastIndex(text, "=")
		end := fabric.ParseEnd(text[:max(i, 0)])
		address, err := netip.ParsePrefix(text[i+1:])
		switch {
		case err != nil || end.Port == "" || !address.Addr().Is4() || address.IsSingleIP():
			return site, fmt.Errorf("--gateway %.80q: write a switch's port and its IPv4 address, as in leaf1:swp1=192.0.2.1/24", text)
		case site.Gateways[end].IsValid():
			return site, fmt.Errorf("--gateway %.80q: that port already has %s", text, site.Gateways[end])
		}
		site.Gateways[end] = address
	}
	return site, nil
}

// addHeardPorts gives the switches the ports on which hosts hear them, where the
// topology lacks them. All get theirs, because tiers follow from where the hosts are.
func addHeardPorts(cmd *cobra.Command, t *fabric.Topology, printed string) error {
	resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.ListHosts, &rpc.ListHostsRequest{})
	if err != nil {
		return err
	}
	for _, host := range resp.GetHosts() {
		for _, at := range each(host.GetPlaces(), fabric.ParseEnd) {
			i := slices.IndexFunc(t.Switches, func(s fabric.Switch) bool { return s.Name == at.Node })
			if i < 0 {
				continue
			}
			s := &t.Switches[i]
			if slices.ContainsFunc(t.Links, func(l fabric.Link) bool { return modes.SamePort(at, l.A) || modes.SamePort(at, l.B) }) ||
				slices.ContainsFunc(s.HostPorts, func(port string) bool { return modes.SamePort(at, fabric.End{Node: s.Name, Port: port}) }) {
				continue
			}
			if s.Name == printed {
				fmt.Fprintf(cmd.ErrOrStderr(), "weft: adding the port %.80q, which the topology lacks, because %s hears it by LLDP\n", at.Port, host.GetName())
			}
			s.HostPorts = append(s.HostPorts, at.Port)
		}
	}
	return nil
}
