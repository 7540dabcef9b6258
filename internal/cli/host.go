package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"weft/internal/paths"
	"weft/internal/rpc"
	"weft/nla"
)

// agentPatience is longer than anything that a working agent waits for.
const agentPatience = time.Minute

var (
	errNoAgent  = errors.New("no agent is running")
	errNoAnswer = errors.New("did not answer")
)

// agentSocket returns the socket that a flag names, or else the usual one.
func agentSocket(flag string) string { return cmp.Or(flag, os.Getenv("WEFT_SOCKET"), paths.Socket) }

// socketFlag gives a host command --socket.
func socketFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("socket", "", "the agent's `socket` (default: WEFT_SOCKET, else "+paths.Socket+")")
}

// askAgent calls one of the agent's methods, such as rpc.AgentServiceClient.Status, and explains its error.
func askAgent[Request, Response any](ctx context.Context, socket string, method func(rpc.AgentServiceClient, context.Context, *Request) (*Response, error), req *Request) (*Response, error) {
	socket = agentSocket(socket)
	ctx, cancel := context.WithTimeout(ctx, agentPatience)
	defer cancel()
	resp, err := method(agentAt(socket), ctx, req)
	return resp, agentError(socket, err)
}

func agentAt(socket string) rpc.AgentServiceClient {
	transport := &http.Transport{DisableKeepAlives: true, DisableCompression: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}
	// Compressing would only slow a capture down.
	return rpc.NewAgentServiceClient(&http.Client{Transport: transport}, "http://agent", connect.WithAcceptCompression("gzip", nil, nil))
}

func agentError(socket string, err error) error {
	call, ok := errors.AsType[*connect.Error](err)
	switch {
	case !ok:
		return err
	case connect.IsWireError(err):
		return errors.New(call.Message())
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w at %s: start 'weft agent', or set WEFT_SOCKET to its socket", errNoAgent, socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("you may not use the agent's socket %s: run this as root", socket)
	}
	return fmt.Errorf("the agent at %s %w: %s", socket, errNoAnswer, call.Message())
}

func printWarnings(w io.Writer, warnings []*rpc.Warning) error {
	for _, warning := range warnings {
		if _, err := fmt.Fprintf(w, "warning (%s): %s\n  %s\n", warning.GetCode(), warning.GetMessage(), warning.GetRemedy()); err != nil {
			return err
		}
	}
	return nil
}

func attachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "attach PATH --dev DEVICE",
		Short: "Bind a port to a device on this host",
		Long: `Bind a port to a TAP, veth or vif on this host, and set the device up. The command
returns when the port forwards. The port is freed when the device is deleted.

A port that another host is using is refused, unless that host is unreachable.`,
		Example:           "  weft port attach acme/web/web1 --dev tap0",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath(portPath, false),
	}
	var req rpc.AttachRequest
	cmd.Flags().StringVar(&req.Device, "dev", "", "the host's end of the guest's interface: a TAP, a veth or a vif")
	cmd.Flags().BoolVar(&req.Move, "move", false, "take the port from the host or the device that has it")
	cmd.Flags().BoolVar(&req.Incoming, "incoming", false, "prepare for a live migration: take the port at the guest's first frame, or when it leaves its old host")
	cmd.MarkFlagsMutuallyExclusive("move", "incoming")
	socket := socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if req.Device == "" {
			return usageError{errors.New("--dev is missing: name the guest's TAP or veth")}
		}
		req.Port = args[0]
		resp, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Attach, &req)
		if err != nil {
			return err
		}
		return printWarnings(cmd.ErrOrStderr(), resp.GetWarnings())
	}
	return cmd
}

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "detach PATH",
		Short:             "Take a port off its device on this host",
		Long:              "Take a port off its device on this host. The device is left down, so that its guest reaches nothing.",
		Example:           "  weft port detach acme/web/web1",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath(portPath, false),
	}
	socket := socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		_, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Detach, &rpc.DetachRequest{Port: args[0]})
		return err
	}
	return cmd
}

func resetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reset",
		Short: "Remove all that weft put into this host's kernel",
		Long: `Remove all that weft put into this host's kernel, and stop the agent if it runs.
Guests' devices are left down. The host stays a member of its cluster, and its
ports stay bound to it until its agent runs again or they are released.`,
		Example: "  weft reset --force",
		Args:    cobra.NoArgs,
	}
	var cfg nla.Config
	force := cmd.Flags().Bool("force", false, "reset even while guests are attached")
	cmd.Flags().StringVar(&cfg.DataDir, "data-dir", "", "the stopped agent's data `directory` (default: the one that it used)")
	cmd.Flags().StringVar(&cfg.PinDir, "pin-dir", "", "the stopped agent's pin `directory` (default: the one that it used)")
	socket := socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		// Directories name a stopped agent, which may not be the one at the socket.
		if *socket != "" || cfg.DataDir == "" && cfg.PinDir == "" {
			_, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Reset, &rpc.ResetRequest{Force: *force})
			if !errors.Is(err, errNoAgent) {
				return err
			}
		}
		return nla.Reset(cfg, *force)
	}
	return cmd
}
