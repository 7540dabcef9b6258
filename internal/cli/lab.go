package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"weft/internal/lab"
	"weft/internal/model"
)

const labParent = "/run"

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Build a lab, show it working, and remove it",
		Long: `Builds two hosts, their switches and two tenants with the same addresses in
network namespaces, sends traffic between them, and removes it all again. It
needs root, and leaves this machine's own network alone.`,
		Example: "  sudo weft demo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return buildLab(cmd, func(ctx context.Context, binary string) error {
				return lab.Demo(ctx, cmd.OutOrStdout(), binary, labParent)
			})
		},
	}
}

// buildLab calls build so that it gets to clean up, even if the terminal or
// the reader of the output goes away.
func buildLab(cmd *cobra.Command, build func(ctx context.Context, binary string) error) error {
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
	defer stop()
	err = build(ctx, binary)
	if _, stuck := errors.AsType[lab.RemovalError](err); err != nil && ctx.Err() != nil && !stuck {
		return errors.New("interrupted; the lab is removed")
	}
	return err
}

func labCommand() *cobra.Command {
	dir := new(string)
	cmd := family("lab", "Run a whole cluster on this machine, in network namespaces", `  weft lab up
  weft lab exec acme1 -- ping -c 3 10.0.1.12
  weft lab down`,
		labUpCommand(dir), labExecCommand(dir), labNodesCommand(dir), labLinksCommand(dir),
		labCutCommand(dir), labMendCommand(dir), labDownCommand(dir))
	cmd.PersistentFlags().StringVar(dir, "dir", cmp.Or(os.Getenv("WEFT_LAB"), labParent+"/weft-lab"),
		"the lab's `directory`, to run several at once (also WEFT_LAB)")
	return cmd
}

// inLab makes a command's RunE of a function that needs the lab in *dir.
func inLab(dir *string, run func(cmd *cobra.Command, l *lab.Lab, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		l, err := lab.Open(*dir)
		if err != nil {
			return err
		}
		return run(cmd, l, args)
	}
}

func labUpCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Build a lab and leave it running",
		Long: `Builds hosts, switches and a server. The tenants acme and globex get one network
each, with the same addresses, and a VM on every host.`,
		Example: `  weft lab up --topology fat-tree:4 --switches frr --anycast
  weft lab up --topology mesh:6 --fabric spain --lldp
  weft lab up --topology fat-tree:4 --fabric torii --switches weft
  weft lab up --topology fabric.yaml`,
		Args: cobra.NoArgs,
	}
	o, flags := &labOptions{}, cmd.Flags()
	flags.StringVar(&o.topology, "topology", "leaf-spine:2x2", "the fabric's `shape`: leaf-spine:SPINESxLEAVES, fat-tree:PORTS, mesh:SWITCHES or a file")
	flags.StringVar(&o.mode, "fabric", "", "the fabric's `mode`: "+modeNames+"; by default the file's, else vlb")
	labelsFlag(cmd, &o.labels)
	flags.StringVar(&o.switches, "switches", "", "the `kind` of switch: for vlb, linux (the default) or frr; for the others ovs (the default), for spain and for MPLS labels linux, or for less, torii and portland weft")
	flags.BoolVar(&o.anycast, "anycast", false, "for vlb, bounce every packet off a top switch")
	flags.BoolVar(&o.lldp, "lldp", false, "for any mode but vlb, have the hosts find their places by LLDP")
	completeModes(cmd, "fabric")
	completeFlag(cmd, "switches", string(lab.SwitchLinux), string(lab.SwitchOVS), string(lab.SwitchFRR), string(lab.SwitchWeft))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := o.config(cmd)
		if err != nil {
			return err
		}
		return buildLab(cmd, func(ctx context.Context, binary string) error {
			config.Dir, config.Binary = *dir, binary
			l, err := lab.Up(ctx, config)
			if err != nil {
				return err
			}
			vms := l.Nodes(lab.KindVM)
			fmt.Fprintf(cmd.ErrOrStderr(), "The lab is up; its daemons log to %s. Try:\n  weft lab nodes\n  weft lab exec %s -- ping -c 3 %s\n  weft lab exec %s -- weft status\n  weft lab down\n",
				l.Path("log"), vms[0].Name, vms[len(vms)-1].IPs[0], vms[0].Host)
			return nil
		})
	}
	return cmd
}

type labOptions struct {
	topology, mode, labels, switches string
	anycast, lldp                    bool
}

func (o *labOptions) config(cmd *cobra.Command) (lab.Config, error) {
	config, err := o.shape(cmd)
	if err != nil {
		return config, err
	}
	var errMode, errLabels, errKind error
	if o.mode != "" {
		config.Fabric.Mode, errMode = model.ParseMode(o.mode)
	}
	if o.labels != "" {
		config.Fabric.Labels, errLabels = model.ParseLabels(o.labels)
	}
	if o.switches != "" {
		config.Switches, errKind = lab.ParseSwitchKind(o.switches)
	}
	if config.LLDP = o.lldp; o.anycast && len(config.Fabric.Anycast) == 0 {
		config.Fabric.Anycast = lab.Anycast(1)
	}
	if err := cmp.Or(errMode, errLabels, errKind, config.Check()); err != nil {
		return config, usageError{err}
	}
	return config, nil
}

// shape returns a lab with the topology, and with a file's settings.
func (o *labOptions) shape(cmd *cobra.Command) (config lab.Config, err error) {
	if config.Topology, err = lab.ParseTopology(o.topology); err == nil {
		return config, nil
	}
	if _, missing := os.Stat(o.topology); missing != nil && o.topology != "-" {
		return config, usageError{err}
	}
	file, err := readTopology(cmd, o.topology)
	if err != nil {
		return config, err
	}
	config.Fabric = file.Fabric
	config.Topology, err = lab.Import(file.Fabric.Topology)
	return config, err
}

func labExecCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:   "exec NODE -- COMMAND...",
		Short: "Run a program on a VM, a host or a switch",
		Long: `Runs one of this machine's programs in a node's network namespace, and exits as
it does. On a host, weft's own commands reach that host's agent and the lab's
server.`,
		Example: "  weft lab exec acme1 -- ping -c 3 10.0.1.12\n  weft lab exec host1 -- weft get ports",
		Args:    cobra.MinimumNArgs(2),
		RunE: inLab(dir, func(_ *cobra.Command, l *lab.Lab, args []string) error {
			node, err := l.Node(args[0])
			if err != nil {
				return err
			}
			return node.Exec(args[1], args[2:]...)
		}),
	}
}

func labNodesCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "nodes",
		Short:   "List the VMs, hosts and switches",
		Example: "  weft lab nodes -o json",
		Args:    cobra.NoArgs,
	}
	output := formatFlag(cmd)
	cmd.RunE = inLab(dir, func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
		nodes := l.Nodes(lab.KindVM, lab.KindHost, lab.KindSwitch)
		return printList(cmd.OutOrStdout(), *output, nodes, []string{"NAME", "KIND", "HOST", "NETWORK", "ADDRESSES"}, func(n *lab.Node) []string {
			var addresses []string
			if n.Address.IsValid() {
				addresses = append(addresses, n.Address.String())
			}
			for _, ip := range n.IPs {
				addresses = append(addresses, ip.String())
			}
			return []string{n.Name, string(n.Kind), n.Host, string(n.Network), strings.Join(addresses, ",")}
		})
	})
	return cmd
}

func labLinksCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "links",
		Short:   "List the fabric's links",
		Example: "  weft lab links -o json",
		Args:    cobra.NoArgs,
	}
	output := formatFlag(cmd)
	cmd.RunE = inLab(dir, func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
		return printList(cmd.OutOrStdout(), *output, l.Links(), []string{"A", "B"}, func(link lab.Link) []string {
			return []string{link.A, link.B}
		})
	})
	return cmd
}

func labCutCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cut A B",
		Short:   "Break the link between two nodes",
		Long:    "Breaks a link. It loses its carrier, and the switches route round it if they can.",
		Example: "  weft lab cut leaf1 spine1\n  weft lab cut leaf1 spine2 --silent",
		Args:    cobra.ExactArgs(2),
	}
	silent := cmd.Flags().Bool("silent", false, "lose the frames but keep the carrier, so that the switches don't notice")
	cmd.RunE = inLab(dir, func(_ *cobra.Command, l *lab.Lab, args []string) error {
		if *silent {
			return l.CutSilently(args[0], args[1])
		}
		return l.Cut(args[0], args[1])
	})
	return cmd
}

func labMendCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:     "mend A B",
		Short:   "Repair the link between two nodes",
		Example: "  weft lab mend leaf1 spine1",
		Args:    cobra.ExactArgs(2),
		RunE:    inLab(dir, func(_ *cobra.Command, l *lab.Lab, args []string) error { return l.Mend(args[0], args[1]) }),
	}
}

func labDownCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:     "down",
		Short:   "Remove the lab, and end every process in it",
		Example: "  weft lab down",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return lab.Down(*dir) },
	}
}
