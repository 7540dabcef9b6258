// Package sim runs a fabric's switches and its server in virtual time, with the
// code that the daemons run. Only the wires, the kernel and the hosts are made up.
// A seed decides everything, so a failure can be run again.
package sim

import (
	"fmt"
	"math/rand/v2"
	"time"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/switchd/protocol"
)

// Config describes a fabric, and how unkind its wires are.
type Config struct {
	// Topology is how it is cabled at first. The switches are told none of it.
	Topology fabric.Topology
	Mode     Mode
	Seed     uint64
	// Loss and Repeats are the shares of messages between switches that arrive never and twice.
	Loss, Repeats float64
	// Jitter is how much later than another a message may arrive.
	Jitter time.Duration
	// Silence is the share of hosts that never send LLDP.
	Silence float64
}

// A Mode is what runs above discovery.
type Mode struct {
	Name model.Mode
	// Start makes a switch's machine, given the one whose tables are in its kernel, or nil. It may be nil.
	Start func(last Machine) Machine
	// Manager makes the server's part, each time that starts. It may be nil.
	Manager func(serial uint64) Manager
}

// A Machine forwards by what it has learned.
type Machine interface {
	protocol.Machine
	protocol.Forwarder
}

// A Manager adds to the registry's orders.
type Manager interface {
	Update(views []protocol.View) (affected []string)
	Complete(name string, o protocol.Orders) protocol.Orders
	Confirm(name string, serial uint64)
}

// A Network is a fabric under simulation. Its methods panic at a name that it doesn't have.
type Network struct {
	config Config
	random *rand.Rand
	nodes  []*node
	named  map[string]*node
	hosts  []*node
	server server

	now, changedAt time.Duration
	events         map[time.Duration][]func()
}

// instant is the step of the virtual clock, and the time that a message takes.
const instant = time.Millisecond

// New returns a network whose switches have power and carriers, but have yet to
// be started. Its hosts and its server run.
func New(c Config) *Network {
	n := &Network{config: c, random: rand.New(rand.NewPCG(c.Seed, 0)), named: map[string]*node{}, events: map[time.Duration][]func(){}}
	for _, s := range c.Topology.Switches {
		n.named[s.Name] = &node{name: s.Name, powered: true}
		n.nodes = append(n.nodes, n.named[s.Name])
		for _, name := range s.HostPorts {
			n.port(fabric.End{Node: s.Name, Port: name})
		}
	}
	for _, l := range c.Topology.Links {
		n.Plug(l)
	}
	n.rank()
	n.server.record.Fabric = model.Fabric{Mode: c.Mode.Name, Discover: true}
	n.StartServer()
	return n
}

// Now returns the virtual time.
func (n *Network) Now() time.Duration { return n.now }

// After has something happen once so much time has passed.
func (n *Network) After(d time.Duration, do func()) {
	at := n.now + max(d.Truncate(instant), instant)
	n.events[at] = append(n.events[at], do)
}

// within returns a random time up to a limit.
func (n *Network) within(limit time.Duration) time.Duration {
	return time.Duration(n.random.Int64N(int64(limit) + 1))
}

// Run lets time pass.
func (n *Network) Run(d time.Duration) {
	for end := n.now + d; n.now < end; {
		n.now += instant
		for _, do := range n.events[n.now] {
			do()
		}
		delete(n.events, n.now)
		for _, s := range n.nodes {
			if s.daemon != nil && (s.woken || n.now >= s.tickAt) {
				n.step(s)
			}
		}
		n.serve()
	}
}

// calm outlasts every timer of discovery.
const calm = 700 * time.Millisecond

// Settle runs until no view and no orders have changed for a while, and returns
// how long it was until the last change. It fails if that is more than a limit.
func (n *Network) Settle(limit time.Duration) (time.Duration, error) {
	start := n.now
	for n.changedAt = max(n.changedAt, start); n.now < n.changedAt+calm; n.Run(protocol.Keepalive) {
		if n.changedAt > start+limit {
			return 0, fmt.Errorf("the fabric is still changing after %v", limit)
		}
	}
	return n.changedAt - start, nil
}

// stir notes that something changes, now or after a while.
func (n *Network) stir(after time.Duration) { n.changedAt = max(n.changedAt, n.now+after) }
