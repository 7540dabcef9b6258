package vmtest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"weft/vmtest/internal/rig"
)

func testLibvirtMigration(t *testing.T, c *rig.Cluster, from, to *rig.Libvirt, peer *rig.Guest, moves int) {
	const mac = "52:54:00:00:01:06"
	from.Virsh(t, "create", rig.DomainXML(t, "nomad", bridgeNIC("br-web", mac), ""))
	port := awaitPort(t, c, mac, from.Name).addressed()
	vm := from.Shell(t, "nomad")
	vm.Configure(t, port)
	vm.Sh(t, "nc -l -p 7 -e cat >/dev/null 2>&1 &\nuntil netstat -ltn | grep -q ':7 '; do sleep 0.1; done")
	// What the guest sends passes only as part of a connection that it has taken along.
	c.Apply(t, "tenants: {acme: {security-groups: {echo: {ingress: {protocol: tcp, dst-ports: 7}, egress: {protocol: icmp}}}}}")
	c.Weft(t, "port", "set", port.Path, "--security-group", "echo")
	c.Settle(t)
	transfer := startEcho(t, peer, netip.AddrPortFrom(port.IPv4, 7))

	// At this many MiB a second the move would take minutes.
	aborted := from.Begin(t, to.Migration(t, "nomad", "--bandwidth", "1")...)
	rig.Eventually(t, "memory is being copied", func() bool { return strings.Contains(from.Virsh(t, "domjobinfo", "nomad"), "Memory processed") })
	if ports := to.Status(t).Ports; len(ports) != 1 || ports[0].Name != port.Path || ports[0].Forwarding {
		t.Fatalf("the destination has the ports %+v, want %s prepared", ports, port.Path)
	}
	transfer.advance(t)
	from.Virsh(t, "domjobabort", "nomad")
	if _, err := aborted(); err == nil {
		t.Fatal("the migration was not aborted")
	}
	rig.Eventually(t, "the destination has let go", func() bool { return len(to.Status(t).Ports) == 0 })
	awaitPort(t, c, mac, from.Name)
	transfer.advance(t)

	for range moves {
		from.Virsh(t, to.Migration(t, "nomad")...)
		transfer.advance(t)
		awaitPort(t, c, mac, to.Name)
		from, to = to, from
	}
	transfer.finish(t)
	from.Virsh(t, "destroy", "nomad")
	awaitPort(t, c, mac, "")
}

// An echo is one TCP connection, over which random bytes go to a guest and must come back unchanged.
type echo struct {
	bytes   atomic.Int64
	stop    context.CancelFunc
	stopped chan error
}

const echoBlock = 32 << 10

func startEcho(t *testing.T, from *rig.Guest, to netip.AddrPort) *echo {
	var conn net.Conn
	from.Do(t, func() (err error) {
		conn, err = net.DialTimeout("tcp", to.String(), rig.Patience())
		return err
	})
	t.Cleanup(func() { conn.Close() })
	ctx, stop := context.WithCancel(t.Context())
	e := &echo{stop: stop, stopped: make(chan error, 1)}
	go func() { e.stopped <- e.run(ctx, conn) }()
	return e
}

// run pauses between blocks, to leave the emulated guest time for its migration.
func (e *echo) run(ctx context.Context, conn net.Conn) error {
	sent, received := make([]byte, echoBlock), make([]byte, echoBlock)
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		rand.Read(sent)
		if _, err := conn.Write(sent); err != nil {
			return err
		}
		if _, err := io.ReadFull(conn, received); err != nil {
			return err
		}
		if !bytes.Equal(sent, received) {
			return errors.New("the bytes came back changed")
		}
		e.bytes.Add(echoBlock)
	}
	return nil
}

// advance waits for a block that is sent after it is called.
func (e *echo) advance(t *testing.T) {
	t.Helper()
	goal := e.bytes.Load() + 2*echoBlock
	rig.Eventually(t, "the transfer advances", func() bool {
		if len(e.stopped) > 0 {
			t.Fatalf("the transfer broke after %d bytes: %v", e.bytes.Load(), <-e.stopped)
		}
		return e.bytes.Load() >= goal
	})
}

func (e *echo) finish(t *testing.T) {
	t.Helper()
	e.advance(t)
	e.stop()
	rig.Eventually(t, "the transfer ends", func() bool { return len(e.stopped) > 0 })
	rig.Check(t, <-e.stopped)
	t.Logf("%d bytes went to the guest and back", e.bytes.Load())
}
