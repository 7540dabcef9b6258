package rig

import (
	"cmp"
	"context"
	"flag"
	"slices"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
)

var allPartial = flag.Bool("partial", false, "treat the networks of every cluster as large ones")

// Options describe a cluster. The zero value is two hosts on a leaf-spine,
// with all offloads on.
type Options struct {
	Hosts         int
	Servers       int            // several each have a small disk of their own
	Flat          bool           // one Ethernet segment, with no router
	BackToBack    bool           // two hosts on one cable, with no switch
	Wire          bool           // links carry no frame longer than the MTU
	KernelReceive bool           // the agents run with --receive-path kernel
	Uplink        lab.UplinkKind // bonds and VLANs need the old kernel
	MTU           int            // of the uplinks
	Partial       bool           // hosts look up the ports of every network that has more than one

	Topology string // as for weft lab up, in place of Hosts
	Mode     model.Mode
	Labels   model.Labels
	Switches lab.SwitchKind
	Anycast  int // how many addresses
	Paths    int
	LLDP     bool // the file does not say where the hosts are

	NoFailover   bool // the agents leave a dead path only if a switch tells them to
	HoldSwitches bool // the test starts weft's switches itself
}

// A Cluster is a running lab with no tenants.
type Cluster struct {
	Options  Options
	Lab      *lab.Lab // cuts and mends links
	Server   *Daemon
	Servers  []*Daemon // Server, and any that have joined it
	Hosts    []*Host   // named host1, host2, ...
	Switches []*Daemon // if they are weft's

	ports    map[model.PortName]lab.Port // forgotten at each command that may change them
	devices  int                         // how many guests' devices have been named
	user     testing.TB
	spoiled  bool // fit for no further test
	reported bool
}

// New builds a cluster for one test.
func New(t testing.TB, options Options) *Cluster {
	t.Helper()
	c := build(t, options)
	c.user, c.spoiled = t, true
	c.cleanup(t, func() { c.remove(t) })
	return c
}

func build(t testing.TB, options Options) *Cluster {
	t.Helper()
	hosts := cmp.Or(options.Hosts, 2)
	config := lab.Config{
		Dir: Scratch(t), Binary: Binary(), Topology: lab.LeafSpine(2, hosts),
		Uplink: options.Uplink, MTU: options.MTU, Wire: options.Wire,
		Fabric:   model.Fabric{Mode: options.Mode, Labels: options.Labels, Anycast: lab.Anycast(options.Anycast), Paths: options.Paths},
		Switches: options.Switches, LLDP: options.LLDP, HoldSwitches: options.HoldSwitches,
	}
	if options.Topology != "" {
		var err error
		config.Topology, err = lab.ParseTopology(options.Topology)
		Check(t, err)
	}
	if options.Flat {
		config.Topology = lab.Flat(hosts)
	}
	if options.BackToBack {
		config.Topology = lab.BackToBack()
	}
	if options.KernelReceive {
		config.AgentArgs = []string{"--receive-path", "kernel"}
	}
	if options.NoFailover {
		config.AgentArgs = append(config.AgentArgs, "--failover=false")
	}
	if options.Partial || *allPartial {
		config.ServerArgs = append(config.ServerArgs, "--whole-network-ports", "1")
	}
	l, err := lab.New(t.Context(), config)
	Check(t, err)
	c := &Cluster{Options: options, Lab: l}
	if options.Servers > 1 {
		giveDisk(t, l.Nodes(lab.KindServer)[0])
	}
	server, agents, err := l.Start(t.Context())
	for _, s := range l.SwitchDaemons() {
		c.Switches = append(c.Switches, &Daemon{Daemon: s, cluster: c})
	}
	if err != nil {
		for _, s := range c.Switches {
			t.Logf("log of %s:\n%s", s, s.Log())
		}
		c.remove(t)
		t.Fatal(err)
	}
	c.Server = &Daemon{Daemon: server, cluster: c}
	for _, agent := range agents {
		c.Hosts = append(c.Hosts, &Host{
			Node:   Node{agent.Node, c},
			Agent:  &Daemon{Daemon: agent, cluster: c},
			Uplink: l.Uplink(),
		})
	}
	c.addServers(t)
	return c
}

func (c *Cluster) remove(t testing.TB) {
	if err := lab.Down(c.Lab.Path()); err != nil {
		t.Error(err)
	}
}

// cleanup is t.Cleanup, but first saves the evidence of a failure.
func (c *Cluster) cleanup(t testing.TB, f func()) {
	t.Cleanup(func() {
		if t.Failed() && !c.reported {
			c.reported, c.spoiled = true, true
			c.report(t)
		}
		if !c.Server.serving() || slices.ContainsFunc(c.Hosts, func(h *Host) bool { return !h.Agent.serving() }) {
			c.Spoil()
		}
		f()
	})
}

func (c *Cluster) report(t testing.TB) {
	for _, s := range slices.Concat(c.Servers, c.Switches) {
		t.Logf("log of %s:\n%s", s, s.Log())
	}
	for _, h := range c.Hosts {
		t.Logf("log of %s:\n%s", h.Agent, h.Agent.Log())
		if !h.Agent.serving() {
			continue
		}
		for _, command := range []string{"status", "drops", "paths"} {
			out, err := h.Output(Context(t), "weft", command)
			if err != nil {
				out += err.Error()
			}
			t.Logf("weft %s on %s:\n%s", command, h.Name, out)
		}
	}
}

// Apply applies a configuration, and returns once the hosts have programmed it.
func (c *Cluster) Apply(t testing.TB, config string, flags ...string) {
	t.Helper()
	c.ports = nil
	Check(t, c.Lab.Apply(Context(t), config, flags...))
}

// Settle returns once every host has programmed all that the server knows,
// such as where the ports that were just attached are.
func (c *Cluster) Settle(t testing.TB) {
	t.Helper()
	Check(t, c.Lab.Settle(Context(t)))
}

// Weft runs a cluster command, and returns its output.
func (c *Cluster) Weft(t testing.TB, args ...string) string {
	t.Helper()
	return Node{c.Server.Node, c}.Weft(t, args...)
}

// Node finds any node, such as the switch leaf1.
func (c *Cluster) Node(t testing.TB, name string) Node {
	t.Helper()
	n, err := c.Lab.Node(name)
	Check(t, err)
	return Node{n, c}
}

// Port returns a port's MAC, addresses and MTU.
func (c *Cluster) Port(t testing.TB, name string) Port {
	t.Helper()
	if c.ports == nil {
		var err error
		c.ports, err = c.Lab.Ports(Context(t))
		Check(t, err)
	}
	port, ok := c.ports[model.PortName(name)]
	if !ok {
		t.Fatalf("the cluster has no port %s", name)
	}
	return portOf(port)
}

// WaitHealthy waits until every running agent is programmed and in touch with
// the server.
func (c *Cluster) WaitHealthy(t testing.TB) {
	t.Helper()
	for _, h := range c.Hosts {
		if h.Agent.Running() {
			Eventually(t, h.Name+" is healthy", func() bool {
				status := h.Status(t)
				return status.Programmed && status.Connected
			})
		}
	}
}

// Spoil keeps a shared cluster from later tests. Call it before changing a
// host, a switch, a link or the fabric's settings. Setting a host's offloads,
// or leaving a daemon stopped or with other arguments, has the same effect.
func (c *Cluster) Spoil() { c.spoiled = true }

// empty deletes the tenants' networks, and notes the drops so far.
func (c *Cluster) empty(t testing.TB) {
	t.Helper()
	tenants, err := lab.Query[[]struct{ Name string }](context.Background(), c.Server.Node, "get", "tenants")
	Check(t, err)
	if len(tenants) > 0 {
		var config strings.Builder
		config.WriteString("tenants:\n")
		for _, tenant := range tenants {
			config.WriteString("  " + tenant.Name + ": {}\n")
		}
		c.Apply(t, config.String(), "--prune")
	}
	for _, h := range c.Hosts {
		h.earlier = h.dropsEver(t)
	}
}
