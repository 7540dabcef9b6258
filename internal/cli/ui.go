package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/client"
	"weft/internal/rpc"
	"weft/internal/ui"
)

func uiCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ui",
		Short: "Show the cluster in a browser",
		Long: `Serve read-only pages of the fabric, its failed paths, and the tenants, networks
and ports, and print their address. They show what your credentials may read, to
anybody on this machine who has that address. Ctrl-C ends it.`,
		Example: `  weft ui
  ssh -tL 7480:127.0.0.1:7480 root@host-a weft ui --listen 127.0.0.1:7480`,
		Args: noArgs,
	}
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "a loopback `address` and its port; port 0 takes a free one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		address, err := netip.ParseAddrPort(*listen)
		if err != nil || !address.Addr().IsLoopback() {
			return usageError{fmt.Errorf("--listen %.80q: give a loopback address and a port, as in 127.0.0.1:7480; from another machine, reach it through ssh -L", *listen)}
		}
		// Credentials that don't work are better said here than on a page.
		if _, err := ask(cmd.Context(), rpc.ConfigServiceClient.ListTenants, &rpc.ListTenantsRequest{PageSize: 1}); err != nil {
			return err
		}
		return serveUI(cmd, address)
	}
	return cmd
}

func serveUI(cmd *cobra.Command, address netip.AddrPort) error {
	creds, err := findCredentials()
	if err != nil {
		return err
	}
	c, err := client.New(creds)
	if err != nil {
		return err
	}
	defer c.Close()
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return fmt.Errorf("%w: choose another port with --listen", err)
	}
	site := ui.New(c)
	server := &http.Server{Handler: site, ReadHeaderTimeout: 10 * time.Second}
	defer context.AfterFunc(cmd.Context(), func() { _ = server.Close() })()
	fmt.Fprintf(cmd.OutOrStdout(), "http://%s%s\n", listener.Addr(), site.Path())
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
