package rig

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"weft/internal/client"
	"weft/internal/lab"
)

const (
	// diskSize has room for etcd's log, of which two files of 64 MiB are set aside, and as much again.
	diskSize = "256m"
	ballast  = "ballast"
)

// giveDisk has a server keep its files on a small file system of their own.
func giveDisk(t testing.TB, n *lab.Node) {
	t.Helper()
	Check(t, os.MkdirAll(n.DataDir(), 0o700))
	Check(t, unix.Mount("disk", n.DataDir(), "tmpfs", 0, "mode=700,size="+diskSize))
}

func (c *Cluster) addServers(t testing.TB) {
	t.Helper()
	for c.Servers = []*Daemon{c.Server}; len(c.Servers) < c.Options.Servers; {
		server, err := c.Lab.AddServer(Context(t))
		Check(t, err)
		giveDisk(t, server.Node)
		Check(t, server.Start(t.Context()))
		c.Servers = append(c.Servers, &Daemon{Daemon: server, cluster: c})
	}
}

// FillDisk takes all the room that is left to one of several servers.
func (d *Daemon) FillDisk(t testing.TB) {
	t.Helper()
	f, err := os.Create(filepath.Join(d.Node.DataDir(), ballast))
	Check(t, err)
	defer f.Close()
	for block := make([]byte, 1<<20); err == nil; {
		_, err = f.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
}

// FreeDisk undoes [Daemon.FillDisk].
func (d *Daemon) FreeDisk(t testing.TB) {
	t.Helper()
	Check(t, os.Remove(filepath.Join(d.Node.DataDir(), ballast)))
}

// Inside returns a context with which a [client.Client] calls from the node.
func (n Node) Inside(ctx context.Context) context.Context {
	return client.WithDialer(ctx, func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = n.Node.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	})
}
