package sim

import "weft/internal/switchd/protocol"

// Order gives a switch the orders of a server that is outside the simulation, whose own must be stopped.
func (n *Network) Order(name string, orders protocol.Orders) {
	if s := n.node(name); s.daemon != nil {
		s.daemon.Order(orders)
		s.woken = true
	}
}
