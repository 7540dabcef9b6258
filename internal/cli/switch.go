package cli

import (
	"github.com/spf13/cobra"

	"weft/internal/paths"
	"weft/internal/switchd"
)

const switchPinsUsage = "the `directory`, on a BPF file system, that keeps the switch forwarding"

func switchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "switch",
		Short: "Run a switch that finds its own place in the fabric",
		Long: `Make this box a switch of a fabric that is discovered, in the foreground. It
programs the kernel to forward between its ports. Stopping it removes nothing:
frames keep moving.`,
		Example: `  weft switch --join TOKEN    # the first time
  weft switch --ports 'swp*'`,
		Args: cobra.NoArgs,
	}
	var cfg switchd.Config
	flags := cmd.Flags()
	flags.StringSliceVar(&cfg.Ports, "ports", nil, "the `devices` that are its ports, by name or pattern (default: every NIC that the box has no other use for)")
	flags.StringVar(&cfg.Name, "name", "", "the switch's `name` in the cluster (default: its host name)")
	flags.StringVar(&cfg.DataDir, "data-dir", paths.SwitchData, "the `directory` for the switch's credentials and state")
	flags.StringVar(&cfg.PinDir, "pin-dir", paths.SwitchPins, switchPinsUsage)
	token := tokenFlags(cmd, "the `token` with which to join a cluster; ignored once the switch has")
	flags.BoolVar(&cfg.Replace, "replace", false, "join in place of the offline switch that has this name, after a rebuild")
	metricsFlag(cmd, &cfg.MetricsListen)
	logger := daemonLogger(cmd)

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := applySettings(cmd, "switch"); err != nil {
			return err
		}
		if cfg.Logger, err = logger(); err != nil {
			return err
		}
		if cfg.Join, err = unlessGone(token, cfg.Logger); err != nil {
			return err
		}
		return switchd.Run(cmd.Context(), cfg)
	}
	cmd.AddCommand(switchDeleteCommand(), switchResetCommand())
	return cmd
}

func switchResetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reset",
		Short: "Stop this box from forwarding, and give it its ports back",
		Long: `Removes all that a switch has put into this box's kernel. Stop its daemon first.
The switch stays a member of its cluster.`,
		Example: "  systemctl stop weft-switch && weft switch reset",
		Args:    cobra.NoArgs,
	}
	pinDir := cmd.Flags().String("pin-dir", paths.SwitchPins, switchPinsUsage)
	cmd.RunE = func(*cobra.Command, []string) error { return switchd.Reset(*pinDir) }
	return cmd
}
