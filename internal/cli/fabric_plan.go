package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"weft/fabric"
	"weft/internal/drawing"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/spain"
)

// planOptions say which plan a command is about.
type planOptions struct {
	file  *string
	paths uint32
	vlans string
	mode  string
}

func planFlags(cmd *cobra.Command) *planOptions {
	o := &planOptions{file: topologyFlag(cmd)}
	cmd.Flags().Var((*decimal)(&o.paths), "paths", "with -f, the most paths that a pair has, whatever the file says")
	cmd.Flags().StringVar(&o.vlans, "vlans", "", "with -f, the `range` of VLAN ids, whatever the file says")
	cmd.Flags().StringVar(&o.mode, "mode", "", "with -f, the fabric's `mode`, whatever the file says: spain, less, torii or portland")
	completeModes(cmd, "mode")
	return o
}

// load returns a topology, and what returns its plan for mode spain.
func (o *planOptions) load(cmd *cobra.Command) (model.Fabric, func() (*spain.Plan, error), error) {
	if *o.file == "" {
		if o.paths != 0 || o.vlans != "" {
			return model.Fabric{}, nil, usageError{errors.New("--paths and --vlans need -f: the cluster's plan changes with 'weft fabric set'")}
		}
		if o.mode != "" {
			return model.Fabric{}, nil, usageError{errors.New("--mode needs -f: the cluster's mode changes with 'weft fabric set'")}
		}
		f, err := clusterFabric(cmd.Context())
		return f, func() (*spain.Plan, error) {
			if f.Mode != model.ModeSPAIN {
				return nil, fmt.Errorf("the cluster's mode is %s, which has no plan: see 'weft paths' on a host, or plan a topology with -f", f.ModeInUse())
			}
			return modes.StoredPlan(f)
		}, err
	}
	given, faults := (&rpc.Fabric{Paths: o.paths, Vlans: o.vlans}).Model()
	if err := append(faults, modes.Check(given)...).Err(); err != nil {
		return model.Fabric{}, nil, usageError{err}
	}
	if o.mode != "" {
		var err error
		if given.Mode, err = model.ParseMode(o.mode); err != nil {
			return model.Fabric{}, nil, usageError{err}
		}
	}
	file, err := readTopology(cmd, *o.file)
	if err != nil {
		return model.Fabric{}, nil, err
	}
	err = override(file, given)
	return file.Fabric, func() (*spain.Plan, error) { return planFile(cmd, file) }, err
}

func noneOrPair(_ *cobra.Command, args []string) error {
	if len(args) != 0 && len(args) != 2 {
		return fmt.Errorf("%q is not a pair: name two edge switches or hosts, or none", strings.Join(args, " "))
	}
	return nil
}

// placeOf returns the port of a host, or one of the edge switches with no port.
func (o *planOptions) placeOf(cmd *cobra.Command, f model.Fabric, edges []string, name string) (fabric.End, error) {
	at := fabric.End{Node: name}
	if _, isSwitch := f.Topology.Switch(name); !isSwitch {
		if listed := modes.Listed(f.Topology, model.HostName(name)); len(listed) > 0 {
			at = listed[0]
		}
		if *o.file == "" {
			// It may be no host at all, which is said below.
			resp, _ := ask(cmd.Context(), rpc.ConfigServiceClient.ListHosts, &rpc.ListHostsRequest{Path: name})
			if hosts := resp.GetHosts(); len(hosts) == 1 && len(hosts[0].GetPlaces()) > 0 {
				at = fabric.ParseEnd(hosts[0].GetPlaces()[0])
			}
		}
	}
	if !slices.Contains(edges, at.Node) {
		return at, fmt.Errorf("%q is neither an edge switch nor a host on one: the edge switches are %s", name, model.Enumerate(edges))
	}
	return at, nil
}

// routesOf returns the routes between two edge switches, each named by itself or by one of its hosts.
func routesOf(cmd *cobra.Command, o *planOptions, f model.Fabric, plan *spain.Plan, pair []string) ([]spain.Route, error) {
	var edges []string
	for _, name := range pair {
		at, err := o.placeOf(cmd, f, plan.Edges, name)
		if err != nil {
			return nil, err
		}
		edges = append(edges, at.Node)
	}
	if edges[0] == edges[1] {
		return []spain.Route{{VLAN: plan.VLANs[0].ID, Switches: edges[:1]}}, nil
	}
	return plan.Routes(edges[0], edges[1]), nil
}

type planResult struct {
	VLANs []vlanRow  `json:"vlans"`
	Paths []routeRow `json:"paths"`
}

type vlanRow struct {
	ID    uint16      `json:"id"`
	Links [][2]string `json:"links"`
}

type routeRow struct {
	VLAN     uint16   `json:"vlan"`
	Switches []string `json:"switches"`
}

func newRouteRow(r spain.Route) routeRow { return routeRow{VLAN: r.VLAN, Switches: r.Switches} }

func fabricPlanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan [FROM TO]",
		Short: "Print the paths of a fabric, and its VLANs or its tree",
		Long: `Print the cluster's plan, or with -f, plan a file's topology without a cluster.

The table lists the paths between FROM and TO, which are edge switches or hosts.

Without them, in mode spain it lists the VLANs. JSON and YAML have every VLAN's links,
and the paths of each pair, one way. The first VLAN reaches every switch.

In less, torii and portland it lists each switch's level and numbers. JSON and YAML
have the ports' numbers too.`,
		Example: `  weft fabric plan -f topology.dot -o json
  weft fabric plan -f topology.dot --mode torii
  weft fabric plan leaf1 leaf2`,
		Args: noneOrPair,
	}
	options, output := planFlags(cmd), formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, pair []string) error {
		f, makePlan, err := options.load(cmd)
		if err != nil {
			return err
		}
		if f.Mode.NeedsTree() {
			result, err := options.planTree(cmd, f, pair)
			if err != nil {
				return err
			}
			return printResult(cmd.OutOrStdout(), *output, result, func() error { return result.print(cmd.OutOrStdout()) })
		}
		plan, err := makePlan()
		if err != nil {
			return err
		}
		w, result := cmd.OutOrStdout(), planResult{Paths: []routeRow{}}
		for _, v := range plan.VLANs {
			result.VLANs = append(result.VLANs, vlanRow{v.ID, each(v.Links, func(l fabric.Link) [2]string { return [2]string{l.A.String(), l.B.String()} })})
		}
		if len(pair) == 0 {
			for i, from := range plan.Edges {
				for _, to := range plan.Edges[i+1:] {
					result.Paths = append(result.Paths, each(plan.Routes(from, to), newRouteRow)...)
				}
			}
			return printResult(w, *output, result, func() error { return printVLANs(w, plan, result) })
		}
		routes, err := routesOf(cmd, options, f, plan, pair)
		if err != nil {
			return err
		}
		result.Paths = each(routes, newRouteRow)
		return printResult(w, *output, result, func() error {
			return printList(w, formatTable, result.Paths, []string{"VLAN", "SWITCHES"}, func(r routeRow) []string {
				return []string{fmt.Sprint(r.VLAN), strings.Join(r.Switches, " > ")}
			})
		})
	}
	return cmd
}

func printVLANs(w io.Writer, plan *spain.Plan, result planResult) error {
	paths := map[uint16]int{}
	for _, r := range result.Paths {
		paths[r.VLAN]++
	}
	err := printList(w, formatTable, result.VLANs, []string{"VLAN", "LINKS", "PATHS"}, func(v vlanRow) []string {
		return []string{fmt.Sprint(v.ID), fmt.Sprint(len(v.Links)), fmt.Sprint(paths[v.ID])}
	})
	if err == nil {
		_, err = fmt.Fprintf(w, "\n%s in %s, between the edge switches %s. VLAN %d reaches every switch.\n",
			count(len(result.Paths), "path"), count(len(result.VLANs), "VLAN"), model.Enumerate(plan.Edges), plan.VLANs[0].ID)
	}
	return err
}

func fabricDrawCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "draw [FROM TO]",
		Short: "Draw the fabric as SVG",
		Long:  "Draw the switches, hosts and links. Given two edge switches or hosts, highlight their paths.",
		Example: `  weft fabric draw > fabric.svg
  weft fabric draw -f topology.dot leaf1 leaf2 > paths.svg`,
		Args: noneOrPair,
	}
	options := planFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, pair []string) error {
		f, makePlan, err := options.load(cmd)
		if err != nil {
			return err
		}
		if err := needSwitches(f); err != nil {
			return err
		}
		var traces []drawing.Trace
		if len(pair) > 0 && f.Mode.NeedsTree() {
			result, err := options.planTree(cmd, f, pair)
			if err != nil {
				return err
			}
			traces = each(result.Paths, trailRow.trace)
		} else if len(pair) > 0 {
			plan, err := makePlan()
			if err != nil {
				return err
			}
			routes, err := routesOf(cmd, options, f, plan, pair)
			if err != nil {
				return err
			}
			traces = each(routes, func(r spain.Route) drawing.Trace {
				return drawing.Trace{Label: fmt.Sprintf("vlan %d: %s", r.VLAN, strings.Join(r.Switches, " > ")), Links: r.Links}
			})
		}
		if f.Discover && *options.file == "" {
			if f.Topology, err = withHosts(cmd.Context(), f.Topology); err != nil {
				return err
			}
		}
		_, err = cmd.OutOrStdout().Write(drawing.SVG(f.Topology, traces))
		return err
	}
	return cmd
}

var errNoTopology = errors.New("the fabric has no switches: list them in its section of the file, or name a file that has them with -f")
