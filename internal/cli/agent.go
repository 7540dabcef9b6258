package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/paths"
	"weft/nla"
)

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Run a host's agent",
		Long: `Run a host's agent, in the foreground. It programs the kernel to forward the
guests' frames. Stopping it removes nothing: guests keep talking.`,
		Example: `  weft agent --uplink eth1 --join TOKEN    # the first time
  weft agent --uplink eth1`,
		Args: cobra.NoArgs,
	}
	var cfg nla.Config
	flags := cmd.Flags()
	uplinks := flags.StringSlice("uplink", nil, "the `device` that has the host's underlay address: a NIC, a bond, a VLAN device or a bridge; may be given twice")
	flags.StringVar(&cfg.Name, "name", "", "the host's `name` in the cluster (default: its host name)")
	flags.StringVar(&cfg.DataDir, "data-dir", paths.AgentData, "the `directory` for the host's credentials and state")
	flags.StringVar(&cfg.Socket, "socket", paths.Socket, "the `path` at which host commands reach the agent")
	flags.StringVar(&cfg.PinDir, "pin-dir", paths.Pins, "the `directory`, on a BPF file system, that keeps the datapath alive")
	flags.StringVar(&cfg.LibvirtDir, "libvirt-dir", paths.LibvirtStatus, "the `directory` of libvirt's status files, which tell whose a hot-plugged TAP is")
	flags.StringVar(&cfg.ResolvConf, "resolv-conf", paths.ResolvConf, "the `file` that names the resolver for guests' outside names")
	flags.IntVar(&cfg.CachedPorts, "cached-ports", nla.DefaultCachedPorts, "how many `ports` of large networks the host holds, up to 8192; raise it if its guests talk to more")
	flags.Var((*receivePath)(&cfg.KernelReceive), "receive-path", "what strips the header from received TCP: auto (eBPF, if the kernel can) or kernel (its VXLAN device)")
	completeFlag(cmd, "receive-path", "auto", "kernel")
	failover := flags.Bool("failover", true, "move flows off the paths that probes find dead or full; false leaves repair to the switches")
	token := tokenFlags(cmd, "the `token` with which to join a cluster; ignored once the host has")
	flags.BoolVar(&cfg.Replace, "replace", false, "join in place of the offline host that has this name, after a rebuild")
	metricsFlag(cmd, &cfg.MetricsListen)
	logger := daemonLogger(cmd)

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := applySettings(cmd, "agent"); err != nil {
			return err
		}
		if cfg.Uplink = strings.Join(*uplinks, ","); cfg.Uplink == "" {
			return usageError{errors.New("--uplink is missing: name the device that has this host's underlay address")}
		}
		cfg.NoFailover = !*failover
		if cfg.Logger, err = logger(); err != nil {
			return err
		}
		if cfg.Join, err = unlessGone(token, cfg.Logger); err != nil {
			return err
		}
		return nla.Run(cmd.Context(), cfg)
	}
	return cmd
}

// A receivePath is the value of --receive-path: whether it is the kernel's.
type receivePath bool

func (p *receivePath) Type() string { return "mode" }

func (p *receivePath) String() string {
	if *p {
		return "kernel"
	}
	return "auto"
}

func (p *receivePath) Set(s string) error {
	if *p = receivePath(strings.EqualFold(s, "kernel")); !strings.EqualFold(s, p.String()) {
		return errors.New("use auto or kernel")
	}
	return nil
}
