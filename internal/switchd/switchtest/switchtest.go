// Package switchtest gives a real server a fabric of simulated switches.
package switchtest

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"time"

	"weft/fabric"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/remote"
	"weft/internal/switchd/sim"
)

// A Fabric is a simulated network whose switches have joined a cluster. Its clock
// runs only after a change, until the switches have settled.
type Fabric struct {
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	ordered chan struct{}

	mu      sync.Mutex
	network *sim.Network
	clients map[string]*remote.Client
	leave   map[string]context.CancelFunc
	told    map[string][]protocol.Orders
}

// Start has each switch of a topology join with a token, and keep its credentials under dir.
func Start(t fabric.Topology, token, dir string) (*Fabric, error) {
	f := &Fabric{
		network: sim.New(sim.Config{Topology: t}), ordered: make(chan struct{}, 1),
		clients: map[string]*remote.Client{}, leave: map[string]context.CancelFunc{}, told: map[string][]protocol.Orders{},
	}
	f.network.StopServer()
	for _, name := range f.network.Switches() {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o700); err != nil {
			return nil, err
		}
		c, err := remote.Open(context.Background(), remote.Config{Dir: filepath.Join(dir, name), Name: name, Token: token})
		if err != nil {
			return nil, err
		}
		f.clients[name] = c
		f.network.Start(name)
	}
	f.ctx, f.stop = context.WithCancel(context.Background())
	f.Change(func(*sim.Network) {})
	for name := range f.clients {
		f.attend(name)
	}
	f.running.Go(func() {
		for {
			select {
			case <-f.ordered:
				f.Change(func(*sim.Network) {})
			case <-f.ctx.Done():
				return
			}
		}
	})
	return f, nil
}

func (f *Fabric) attend(name string) {
	ctx, leave := context.WithCancel(f.ctx)
	f.leave[name] = leave
	f.running.Go(func() {
		f.clients[name].Run(ctx, func(orders protocol.Orders) {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.told[name] = append(f.told[name], orders)
			f.network.Order(name, orders)
			select {
			case f.ordered <- struct{}{}:
			default:
			}
		})
	})
}

// Change does something to the network, and has the switches report what they make of it.
func (f *Fabric) Change(change func(*sim.Network)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(f.network)
	if _, err := f.network.Settle(time.Minute); err != nil {
		panic(err)
	}
	for name, c := range f.clients {
		if view := f.network.View(name); view.Name != "" {
			var obeyed uint64
			if told := f.told[name]; told != nil {
				obeyed = told[len(told)-1].Serial
			}
			c.Report(view, obeyed)
		}
	}
}

// PowerOff ends a switch, and its stream.
func (f *Fabric) PowerOff(name string) {
	f.leave[name]()
	f.Change(func(n *sim.Network) { n.PowerOff(name) })
}

// Told returns all the orders that each switch has had.
func (f *Fabric) Told() map[string][]protocol.Orders {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.told)
}

// Close ends every stream.
func (f *Fabric) Close() {
	f.stop()
	f.running.Wait()
}

// Swap returns the change in which two cables, each named by its two switches, trade their second ends.
func Swap(a, farA, b, farB string) func(*sim.Network) {
	return func(n *sim.Network) {
		first, second := n.Link(a, farA), n.Link(b, farB)
		n.Plug(fabric.Link{A: first.A, B: second.B})
		n.Plug(fabric.Link{A: second.A, B: first.B})
	}
}
