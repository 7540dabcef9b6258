//go:build bench

package scale

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/resolver"
	"weft/vmtest/internal/rig"
)

// patience ends a wait for something that will never happen.
const patience = 5 * time.Minute

// A cluster is a real server on loopback, and the agents in this process.
type cluster struct {
	layout
	t      *testing.T
	ctx    context.Context
	dir    string
	listen string
	server server
	admin  *client.Client
	agents []*agent
	// bindings counts those of the layout that have been made.
	bindings int
	// watched has the changes whose spread is being timed.
	watched atomic.Pointer[map[model.PortName]*change]
}

// An agent has its own key, connections and view, but no datapath and no disk.
type agent struct {
	*resolver.Resolver
	client *client.Client
}

type server struct{ *exec.Cmd }

func newCluster(t *testing.T, l layout) *cluster {
	c := &cluster{layout: l, t: t, ctx: t.Context(), dir: rig.Scratch(t), listen: "127.0.0.1:0", agents: make([]*agent, l.hosts)}
	c.watched.Store(&map[model.PortName]*change{})
	c.start()
	t.Cleanup(func() { c.server.kill() })
	creds := c.awaitServing()
	c.listen = creds.Servers[0]
	var err error
	c.admin, err = client.New(creds)
	rig.Check(t, err)
	return c
}

func (c *cluster) adminFile() string { return filepath.Join(c.dir, "server", "admin.yaml") }

func (c *cluster) start() {
	if err := os.Remove(c.adminFile()); !errors.Is(err, fs.ErrNotExist) {
		rig.Check(c.t, err)
	}
	c.server = server{exec.Command(rig.Binary(), "server", "--data-dir", filepath.Dir(c.adminFile()),
		"--listen", c.listen, "--peer-listen", "127.0.0.1:0", "--log-level", "warn")}
	c.server.Stderr = os.Stderr
	rig.Check(c.t, c.server.Start())
}

func (c *cluster) awaitServing() *pki.Credentials {
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		creds, err := pki.LoadCredentials(c.adminFile())
		if err == nil {
			return creds
		} else if time.Since(began) > patience {
			c.t.Fatalf("the server does not serve: %v", err)
		}
	}
}

func (s server) kill() {
	_ = s.Process.Kill() // fails if it has gone already
	_ = s.Wait()
}

// memory returns a field of the process's status, in MiB.
func (s server) memory(t *testing.T, field string) (size int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Process.Pid))
	rig.Check(t, err)
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err = fmt.Sscan(rest, &size)
	rig.Check(t, err)
	return size / 1024
}

func (c *cluster) configure() {
	configs, began := c.configs(), time.Now()
	each(c.t, len(configs), 4, func(i int) error {
		_, err := c.admin.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: configs[i]})
		return err
	})
	say(c.t, "applied in %.1f s", time.Since(began).Seconds())
}

func (c *cluster) join() {
	res, err := c.admin.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{})
	rig.Check(c.t, err)
	token, err := pki.ParseToken(res.GetToken())
	rig.Check(c.t, err)
	each(c.t, c.hosts, 4, func(host int) error {
		dir, err := os.MkdirTemp(c.dir, "")
		if err != nil {
			return err
		}
		creds, err := client.Join(c.ctx, token, hostName(host), dir)
		if err != nil {
			return err
		}
		c.agents[host] = &agent{}
		c.agents[host].client, err = client.New(creds)
		return err
	})
}

// follow starts the agents' resolvers.
func (c *cluster) follow() {
	var wg sync.WaitGroup
	c.t.Cleanup(wg.Wait)
	m := c.settled()
	// A few at a time: each new address goes to all the others.
	each(c.t, c.hosts, 50, func(host int) error {
		a := c.agents[host]
		a.Resolver = resolver.New(a.client, "", slog.New(slog.DiscardHandler))
		a.Capacity = capacity
		a.Pushed = func(revision int64, ports []model.Port) {
			c.arrived(host, ports)
			a.Programmed(revision)
		}
		a.Report(model.Host{Address: netip.AddrFrom4([4]byte{198, 18, byte(host / 250), byte(1 + host%250)}), MTU: 1500, Version: "bench"})
		wg.Go(func() { a.Run(c.ctx) })
		return c.sync(host)
	})
	c.syncAll()
	say(c.t, "all agents have their first views after %.1f s (%s)", time.Since(m.began).Seconds(), m)
}

func (c *cluster) sync(host int) error {
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	return c.agents[host].Sync(ctx)
}

func (c *cluster) syncAll() { each(c.t, c.hosts, c.hosts, c.sync) }

// restart kills the server, and starts it while all agents try to reach it.
func (c *cluster) restart() {
	c.syncAll()
	say(c.t, "the server's peak before its restart: %d MiB", c.server.memory(c.t, "VmHWM"))
	c.settled()
	c.server.kill()
	c.start()
	m := newMeter(c.server.Process.Pid)
	c.awaitServing()
	serving := time.Since(m.began)
	c.syncAll()
	say(c.t, "restart: serving after %.1f s, all agents current after %.1f s; peak %d MiB, now %d MiB of its own and %d of files (%s)",
		serving.Seconds(), time.Since(m.began).Seconds(),
		c.server.memory(c.t, "VmHWM"), c.server.memory(c.t, "RssAnon"), c.server.memory(c.t, "RssFile"), m)
}
