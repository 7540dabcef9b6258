package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/paths"
	"weft/repo"
)

func serverCommand() *cobra.Command {
	var config repo.Config
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run the server, which keeps the configuration and the directory",
		Long: `Run the server in the foreground. It needs no privileges.

In an empty data directory it starts a new cluster. Once it is serving, it writes
admin.yaml there, which holds the credentials for the cluster commands.

A flag that is not given is read from WEFT_SERVER_<FLAG>, or /etc/weft/server.yaml.`,
		Example: `  weft server
  weft server --data-dir /srv/weft --listen 192.0.2.1:7460 --advertise weft.example.com`,
		Args: noArgs,
	}
	flags := cmd.Flags()
	flags.StringVar(&config.DataDir, "data-dir", paths.ServerData, "the `directory` for the store and the cluster's CA")
	flags.StringVar(&config.Listen, "listen", ":7460", "the `IP:PORT` of the API")
	flags.StringSliceVar(&config.Advertise, "advertise", nil, "the `address` or DNS name at which hosts reach this server; may be repeated (default: those it listens on)")
	flags.StringVar(&config.PeerListen, "peer-listen", "", "the `IP:PORT` of the store, for other servers (default: the port after the API's)")
	flags.DurationVar(&config.AutoPortTTL, "auto-port-ttl", model.DefaultAutoPortTTL, "how long an automatic port keeps its addresses after its guest has stopped")
	config.StoreQuota = repo.DefaultStoreQuota
	flags.Var((*quotaSize)(&config.StoreQuota), "store-quota", "the most that the store's file may take")
	flags.IntVar(&config.WholeNetworkPorts, "whole-network-ports", model.DefaultWholeNetworkPorts, "the most `ports` of a network that hosts load whole; in larger ones they look ports up")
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
		if config.Log, err = logger(); err != nil {
			return err
		}
		return repo.Serve(cmd.Context(), config)
	}
	return cmd
}
