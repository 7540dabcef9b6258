package cli

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/bridge"
	"weft/internal/libvirt"
	"weft/internal/paths"
	"weft/internal/rpc"
	"weft/internal/xen"
)

// restartPatience is how long a hook waits for an agent that may be restarting.
const restartPatience = 10 * time.Second

func hookCommand() *cobra.Command {
	return family("hook", "Attach a guest for its hypervisor, which runs this",
		"  weft hook libvirt web1 start begin - <domain.xml", libvirtHookCommand(), xenHookCommand())
}

func libvirtHookCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "libvirt DOMAIN OPERATION [ARGUMENT...]",
		Short: "Attach a QEMU guest; libvirt runs this from hooks/qemu.d",
		Long: `Attach the interfaces of the domain on standard input: those on a network's
bridge, and those of type ethernet that its metadata names. A start waits until
they forward, and fails if one is refused. Other guests are left alone.`,
		Example:            "  weft hook libvirt web1 start begin - <domain.xml",
		DisableFlagParsing: true, // a domain's name may look like a flag
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && (args[0] == "--help" || args[0] == "-h") {
				return cmd.Help()
			} else if len(args) < 2 {
				return usageError{errors.New("the domain or the operation is missing: this command is for libvirt to run")}
			}
			hook := libvirt.Hook{
				Plug: plug, IsOurs: bridge.IsOurs, Log: cmd.ErrOrStderr(),
				MarkerDir: filepath.Dir(agentSocket("")), Status: paths.LibvirtStatus,
			}
			return hook.Run(cmd.Context(), args[1], cmd.InOrStdin())
		},
	}
}

func xenHookCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "xen ACTION [SETTING...]",
		Short: "Attach a Xen guest's interface; Xen runs this as vif-weft",
		Long: `Attach the interface that XENBUS_PATH describes. Its bridge= names a network's
bridge or a port, as in:

  vif = ["script=vif-weft,bridge=br-web,mac=00:16:3e:00:01:0a"]`,
		Example: "  XENBUS_PATH=backend/vif/1/0 vif=vif1.0 weft hook xen online type_if=vif",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			hook := xen.Hook{Plug: plug, Store: xen.Tools{}, Log: cmd.ErrOrStderr()}
			return hook.Run(cmd.Context(), xen.Call{Action: args[0], Backend: os.Getenv("XENBUS_PATH"), Device: os.Getenv("vif")})
		},
	}
}

// plug asks the agent again while it is away, also if it went in the middle of the call.
func plug(ctx context.Context, req *rpc.PlugRequest) (*rpc.PlugResponse, error) {
	for began := time.Now(); ; {
		res, err := askAgent(ctx, "", rpc.AgentServiceClient.Plug, req)
		if away := errors.Is(err, errNoAgent) || errors.Is(err, errNoAnswer); !away || time.Since(began) > restartPatience {
			return res, err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return nil, err
		}
	}
}
