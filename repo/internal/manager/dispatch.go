package manager

import (
	"reflect"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
)

const (
	// grace is how long after the first report a new manager waits for the other switches on record.
	grace = 3 * time.Second
	tick  = 250 * time.Millisecond
)

// A briefing is what one switch is told. Nothing changes it.
type briefing struct {
	orders  protocol.Orders
	servers []model.Server
}

func (b *briefing) message() *rpc.AttendResponse {
	m := &rpc.AttendResponse{Orders: rpc.FromOrders(b.orders)}
	for _, s := range b.servers {
		m.Servers = append(m.Servers, rpc.FromServer(s))
	}
	return m
}

// dispatch brings the switches' orders up to date whenever they may have changed.
func (m *Manager) dispatch() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-m.dispatchDue:
			m.brief()
		case <-ticker.C:
			m.age()
		case <-m.term.Done():
			return
		}
	}
}

// age ends what lasts only for a time.
func (m *Manager) age() {
	m.mu.Lock()
	defer m.mu.Unlock()
	news := m.trees.Expire(time.Since(m.began))
	if len(m.awaited) > 0 && !m.firstReport.IsZero() && time.Since(m.firstReport) > grace {
		m.awaited, news = nil, true
	}
	if news {
		m.dispatchDue.raise()
	}
}

func (m *Manager) brief() {
	m.mu.Lock()
	defer m.mu.Unlock()
	record, servers := recordOf(m.seen), m.seen.Servers()
	managed := record.Fabric.Discover && record.Fabric.Mode == model.ModePortLand
	if managed {
		// Half of the reports would make the other half look dead. The switches are better off with their last orders.
		if len(m.awaited) > 0 {
			return
		}
		views := make([]protocol.View, 0, len(m.switches))
		for _, a := range m.switches {
			views = append(views, a.View)
		}
		m.trees.Update(views)
	}
	for name, a := range m.switches {
		if a.session == nil {
			continue
		}
		next := briefing{orders: record.Orders(name), servers: servers}
		if managed {
			next.orders = m.trees.Complete(name, next.orders)
		}
		if last := a.session.latest; last == nil || !last.orders.Equal(next.orders) || !reflect.DeepEqual(last.servers, servers) {
			a.session.latest = &next
			a.session.due.raise()
		}
	}
}
