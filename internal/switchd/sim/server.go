package sim

import (
	"maps"
	"slices"
	"time"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/registry"
	"weft/lmac"
)

type server struct {
	running bool
	record  registry.Record
	misfit  error
	views   registry.Views
	manager Manager
	told    map[string]protocol.Orders
	// viewed says that a view has changed, and poked that the manager has other news.
	viewed, poked bool
	freeAt        time.Duration

	// The hosts' fabric is made from the record when a frame needs it.
	planned model.Fabric
	tree    *lmac.Tree
	paths   lmac.Fabric
}

// StopServer ends the server. The switches keep their last orders.
func (n *Network) StopServer() { n.server.running = false }

// StartServer starts it again, with its record and a new manager.
func (n *Network) StartServer() {
	v := &n.server
	v.running, v.viewed, v.told = true, true, map[string]protocol.Orders{}
	if v.views == nil {
		v.views = registry.Views{}
	}
	if start := n.config.Mode.Manager; start != nil {
		v.manager = start(uint64(n.now))
	}
	for _, s := range n.nodes {
		if s.daemon != nil {
			n.report(s)
		}
	}
}

// Record returns what the server has stored, and why the last reports made no tree, if they did not.
func (n *Network) Record() (_ registry.Record, misfit error) { return n.server.record, n.server.misfit }

// Manager returns the server's, which is updated at the next instant.
func (n *Network) Manager() Manager {
	n.server.poked = true
	return n.server.manager
}

// report goes over a stream, which loses nothing and keeps the order.
func (n *Network) report(s *node) {
	n.stir(0)
	view, obeyed := s.daemon.View(), s.daemon.Orders().Serial
	n.After(instant, func() {
		v := &n.server
		if !v.running {
			return
		}
		if last, known := v.views[s.name]; !known || last.Place != view.Place || !slices.Equal(last.Ports, view.Ports) {
			v.views[s.name], v.viewed = view, true
		}
		if _, told := v.told[s.name]; !told {
			v.poked = true
		}
		if v.manager != nil {
			v.manager.Confirm(s.name, obeyed)
		}
	})
}

// serve takes in the reports that have gathered. That takes longer in a larger fabric.
func (n *Network) serve() {
	v := &n.server
	if !v.running || !v.viewed && !v.poked || n.now < v.freeAt {
		return
	}
	if v.viewed {
		v.record, v.misfit = v.record.Next(v.views, nil)
	}
	v.viewed, v.poked, v.freeAt = false, false, n.now+instant*time.Duration(10+len(n.nodes)/4)
	if v.manager != nil {
		v.manager.Update(slices.Collect(maps.Values(v.views)))
	}
	for _, s := range n.nodes {
		if _, reported := v.views[s.name]; !reported || s.daemon == nil {
			continue
		}
		orders, daemon := v.record.Orders(s.name), s.daemon
		if v.manager != nil {
			orders = v.manager.Complete(s.name, orders)
		}
		if last, told := v.told[s.name]; !told || !last.Equal(orders) {
			v.told[s.name] = orders
			n.After(instant, func() {
				daemon.Order(orders)
				s.woken = true
			})
		}
	}
}

// located returns the tree on record and its paths, as the hosts have them. The tree is nil if there is none.
func (v *server) located() (*lmac.Tree, lmac.Fabric) {
	if f := v.record.Fabric; !f.Equal(v.planned) {
		var err error
		if v.tree, v.paths, err = modes.Located(f); err != nil || f.Plan == "" {
			v.tree = nil
		}
		v.planned = f
	}
	return v.tree, v.paths
}
