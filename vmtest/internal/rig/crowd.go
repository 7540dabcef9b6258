//go:build bench

package rig

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/resolver"
)

// Crowd joins hosts that have no node, and binds each list's ports to them in
// turn. They are offline afterwards, and the lab has no route to their addresses.
func (c *Cluster) Crowd(t testing.TB, hosts int, lists ...[]string) {
	t.Helper()
	token, err := pki.ParseToken(strings.TrimSpace(c.Weft(t, "token", "create")))
	Check(t, err)
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = c.Server.Node.Do(func() (err error) { conn, err = new(net.Dialer).DialContext(ctx, network, address); return err })
		return conn, err
	}
	dir := Scratch(t)
	group, ctx := errgroup.WithContext(client.WithDialer(t.Context(), dial))
	group.SetLimit(64)
	for i := range hosts {
		var ports []string
		for _, list := range lists {
			for at := i; at < len(list); at += hosts {
				ports = append(ports, list[at])
			}
		}
		self := model.Host{Name: model.HostName(fmt.Sprint("far", i)), Address: netip.AddrFrom4([4]byte{100, 64, byte(i / 250), byte(1 + i%250)}), MTU: 1500}
		group.Go(func() error { return visit(ctx, token, self, filepath.Join(dir, string(self.Name)), ports) })
	}
	Check(t, group.Wait())
}

func visit(ctx context.Context, token pki.Token, self model.Host, dir string, ports []string) error {
	credentials, err := client.Join(ctx, token, self.Name, dir)
	if err != nil {
		return err
	}
	c := client.At(credentials, token.Servers)
	defer c.Close()
	r := resolver.New(c, "", slog.New(slog.DiscardHandler))
	r.Report(self)
	following, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { r.Run(following) })
	err = r.Sync(ctx)
	stop()
	running.Wait()
	for _, port := range ports {
		if err == nil {
			_, err = c.Directory.Bind(ctx, &rpc.BindRequest{Port: port})
		}
	}
	return err
}
