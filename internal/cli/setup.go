package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/setup"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Start a cluster, with this machine as its server and first host",
		Long: `Start a cluster, with this machine as its server and first host. This writes the
settings in /etc/weft, starts and enables weft-server and weft-agent, waits until
they are healthy, and prints the command with which other hosts join.

It is safe to run again: the cluster stays, and a new token is printed.`,
		Example: `  weft init
  weft init --uplink eth1 --advertise weft.example.com`,
		Args: noArgs,
	}
	advertise := cmd.Flags().StringSlice("advertise", nil, "the `address` or DNS name at which hosts reach the server; may be repeated (default: the machine's addresses)")
	return setupCommand(cmd, func(opts setup.Options) (setup.Result, error) { return setup.Init(cmd.Context(), opts, *advertise) })
}

func joinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join [TOKEN]",
		Short: "Make this machine a host of a cluster",
		Long: `Make this machine a host of a cluster. This gets the host its certificate, writes
the settings in /etc/weft, starts and enables weft-agent, and waits until it is
healthy. The token comes from 'weft init' or 'weft token create', and is not stored.

With --server and a token from 'weft token create --role server', it first starts
and enables weft-server, as one more of the cluster's servers.

It is safe to run again. A host that is a member already needs no token.`,
		Example: `  weft join TOKEN
  weft join --token-file token.txt --uplink eth1
  weft join TOKEN --replace    # after the host was rebuilt
  weft join TOKEN --server     # a server too`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 { // not quoted: it may be part of a secret
				return errors.New("too many arguments: give the token as one word")
			}
			return nil
		},
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	file := cmd.Flags().String("token-file", "", "read the token from this `file`, which keeps it out of the process list")
	server := cmd.Flags().Bool("server", false, "make this machine one of the cluster's servers too")
	var choices setup.ServerOptions
	cmd.Flags().BoolVar(&choices.ReadOnly, "read-only", false, "with --server: one that answers lookups and reads, and has no vote")
	cmd.Flags().StringSliceVar(&choices.Advertise, "advertise", nil, "with --server: the `address` or DNS name at which others reach it; may be repeated (default: the machine's addresses)")
	return setupCommand(cmd, func(opts setup.Options) (setup.Result, error) {
		token, err := joinToken(cmd.Flags().Args(), *file)
		switch {
		case !*server && (choices.ReadOnly || choices.Advertise != nil):
			return setup.Result{}, usageError{errors.New("--read-only and --advertise are for a server: add --server")}
		case err != nil:
			return setup.Result{}, err
		case *server:
			return setup.JoinAsServer(cmd.Context(), opts, token, choices)
		}
		return setup.Join(cmd.Context(), opts, token)
	})
}

// joinToken returns nil if none is given.
func joinToken(args []string, file string) (_ *pki.Token, err error) {
	text := strings.Join(args, "")
	switch {
	case len(args) == 0 && file == "":
		return nil, nil
	case len(args) > 0 && file != "":
		return nil, usageError{errors.New("both a token and --token-file are given: use one of them")}
	case file != "":
		if text, err = readToken(file); err != nil {
			return nil, err
		}
	}
	token, err := pki.ParseToken(text)
	return &token, err
}

type setupResult struct {
	Host     model.HostName  `json:"host"`
	Uplink   string          `json:"uplink"`
	Address  netip.Addr      `json:"address"`
	Firewall []setup.Opening `json:"firewall"`
	Restart  []setup.Unit    `json:"restart"`
	Token    string          `json:"token,omitempty"`
	Server   string          `json:"server,omitempty"`
}

// setupCommand completes cmd with what init and join share.
func setupCommand(cmd *cobra.Command, run func(setup.Options) (setup.Result, error)) *cobra.Command {
	opts := setup.Options{Status: func(ctx context.Context, socket string) (*rpc.StatusResponse, error) {
		return askAgent(ctx, socket, rpc.AgentServiceClient.Status, &rpc.StatusRequest{})
	}}
	flags := cmd.Flags()
	flags.StringVar(&opts.Uplink, "uplink", "", "the `device` that has the host's underlay address, or two with a comma between (default: the one in the settings, else the only one)")
	flags.StringVar(&opts.Name, "name", "", "the host's `name` in the cluster (default: its host name)")
	flags.BoolVar(&opts.Replace, "replace", false, "join in place of the offline host that has this name, after a rebuild")
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		opts.Progress = cmd.ErrOrStderr()
		r, err := run(opts)
		if err != nil {
			return err
		}
		w := cmd.OutOrStdout()
		result := setupResult{r.Host, r.Uplink, r.Address, r.Open, append([]setup.Unit{}, r.Restart...), r.Token, r.Server}
		return cmp.Or(printWarnings(opts.Progress, r.Warnings), printResult(w, *output, result, func() error { return printSetup(w, r) }))
	}
	return cmd
}

func printSetup(w io.Writer, r setup.Result) error {
	var b strings.Builder
	fmt.Fprintf(&b, "Host %s is ready, on %s (%s).\n", r.Host, r.Uplink, r.Address)
	if r.Server != "" {
		fmt.Fprintf(&b, "It is also the server %s.\n", r.Server)
	}
	b.WriteString("\nIf it has a firewall, open:\n")
	for _, o := range r.Open {
		fmt.Fprintf(&b, "  %s to %s", strings.Join(o.Ports, " and "), o.From)
		if o.Profile != "" {
			fmt.Fprintf(&b, " (%s in firewalld and ufw)", o.Profile)
		}
		b.WriteString("\n")
	}
	for _, unit := range r.Restart {
		fmt.Fprintf(&b, "\n%s must restart to find weft's hook. Its guests keep running:\n  systemctl restart %[1]s\n", unit)
	}
	if len(r.Restart) == 0 {
		b.WriteString("\nlibvirt needs no restart.\n")
	}
	switch {
	case r.Token != "":
		fmt.Fprintf(&b, "\nOn each other host, within an hour, run:\n  weft join %s\n", r.Token)
	case r.Server != "":
		b.WriteString("\nThree voters survive the loss of one, and five of two; two survive none. To count them, run:\n  weft get servers\n")
	default:
		b.WriteString("\nNext, on the server, make a network:\n  weft network create acme/web --subnet 10.0.1.0/24 --bridge br-web\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}
