package cli

import "github.com/spf13/cobra"

// metricsFlag gives a daemon --metrics-listen.
func metricsFlag(cmd *cobra.Command, address *string) {
	cmd.Flags().StringVar(address, "metrics-listen", "", "the `IP:PORT` at which to serve Prometheus metrics, over plain HTTP (default: none)")
}
