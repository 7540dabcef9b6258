package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/repo"
)

// serverGCPercent keeps a server's garbage well below the size of its state, which Go's default would match.
const serverGCPercent = 60

func serverCommand() *cobra.Command {
	var config repo.Config
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run the server, which keeps the configuration and the directory",
		Long: `Run the server in the foreground. It needs no privileges.

In an empty data directory it starts a new cluster, or with --join, becomes one
more server of the token's. Three servers survive the loss of one, and five of
two. Once it is serving, it writes admin.yaml there, which holds the credentials
for the cluster commands.

A flag that is not given is read from WEFT_SERVER_<FLAG>, or /etc/weft/server.yaml.`,
		Example: `  weft server
  weft server --data-dir /srv/weft --listen 192.0.2.1:7460 --advertise weft.example.com
  weft server --join TOKEN                # from 'weft token create --role server'
  weft server --join TOKEN --read-only
  weft server --etcd https://192.0.2.7:2379 --etcd-ca ca.crt --etcd-cert weft.crt --etcd-key weft.key`,
		SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && len(cmd.SuggestionsFor(args[0])) > 0 {
				return unknownCommand(cmd, args[0])
			}
			return noArgs(cmd, args)
		},
	}
	cmd.AddCommand(removeServerCommand())
	flags := cmd.Flags()
	flags.StringVar(&config.DataDir, "data-dir", paths.ServerData, "the `directory` for the store and the cluster's CA")
	flags.StringVar(&config.Listen, "listen", ":7460", "the `IP:PORT` of the API")
	flags.StringSliceVar(&config.Advertise, "advertise", nil, "the `address` or DNS name at which hosts reach this server; may be repeated (default: those it listens on)")
	flags.StringVar(&config.PeerListen, "peer-listen", "", "the `IP:PORT` of the store, for other servers (default: the port after the API's)")
	flags.DurationVar(&config.AutoPortTTL, "auto-port-ttl", model.DefaultAutoPortTTL, "how long an automatic port keeps its addresses after its guest has stopped")
	config.StoreQuota = repo.DefaultStoreQuota
	flags.Var((*quotaSize)(&config.StoreQuota), "store-quota", "the most that the store's file may take")
	flags.IntVar(&config.WholeNetworkPorts, "whole-network-ports", model.DefaultWholeNetworkPorts, "the most `ports` of a network that hosts load whole; in larger ones they look ports up")
	flags.StringVar(&config.Name, "name", "", "the `name` of a new server (default: the host name, with a number if that is taken)")
	token := tokenFlags(cmd, "the `token` with which to join a cluster; ignored once the server has")
	flags.BoolVar(&config.ReadOnly, "read-only", false, "join as a server that answers lookups and reads, and has no vote")
	flags.StringSliceVar(&config.Etcd.URLs, "etcd", nil, "the https `URLs` of an external etcd, in place of the one inside")
	flags.StringVar(&config.Etcd.CAFile, "etcd-ca", "", "the `file` of the CA that signs that etcd's certificates (default: the machine's CAs)")
	flags.StringVar(&config.Etcd.CertFile, "etcd-cert", "", "the `file` of the certificate to show to that etcd")
	flags.StringVar(&config.Etcd.KeyFile, "etcd-key", "", "the `file` of its key")
	flags.DurationVar(&config.CertLifetime, "cert-lifetime", pki.DefaultLifetime, "how long certificates last; they are renewed after a third of that")
	flags.IntVar(&config.RateLimit, "rate-limit", repo.DefaultRateLimit, "the `calls` a second that a tenant may make, and a tenth of an admin's or a host's; 0 for no limit")
	metricsFlag(cmd, &config.MetricsListen)
	logger := daemonLogger(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := applySettings(cmd, "server"); err != nil {
			return err
		}
		if config.AutoPortTTL <= 0 {
			return usageError{fmt.Errorf("--auto-port-ttl %s leaves a guest no time to restart: give one such as 720h", config.AutoPortTTL)}
		}
		if config.WholeNetworkPorts < 1 || config.WholeNetworkPorts > model.MaxPorts {
			return usageError{fmt.Errorf("--whole-network-ports %d is out of range: give a number from 1 to %d", config.WholeNetworkPorts, model.MaxPorts)}
		}
		if config.CertLifetime < time.Minute {
			return usageError{fmt.Errorf("--cert-lifetime %s leaves no time to renew: give at least 1m, such as 8760h", config.CertLifetime)}
		}
		if config.RateLimit < 0 || config.RateLimit > 1e6 {
			return usageError{fmt.Errorf("--rate-limit %d is out of range: give up to 1000000 calls a second, or 0 for no limit", config.RateLimit)}
		}
		config.RateLimit = cmp.Or(config.RateLimit, -1)
		if config.Log, err = logger(); err != nil {
			return err
		}
		if e := config.Etcd; len(e.URLs) == 0 && e.CAFile+e.CertFile+e.KeyFile != "" {
			return usageError{errors.New("--etcd-ca, --etcd-cert and --etcd-key are for an external etcd: name it with --etcd")}
		}
		if config.Join, err = token(); err != nil {
			// Only one that has joined starts with its token's file gone. Another would start a new cluster.
			if _, errJoined := os.Stat(filepath.Join(config.DataDir, paths.ServerIdentity)); errJoined != nil || !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		} else if config.Join == "" && cmd.Flags().Changed("join") {
			return usageError{errors.New("--join is empty: give it a token from 'weft token create --role server', or leave it out to start a new cluster")}
		}
		if os.Getenv("GOGC") == "" {
			debug.SetGCPercent(serverGCPercent)
		}
		return repo.Serve(cmd.Context(), config)
	}
	return cmd
}
