//go:build bench

package scale

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// The ports are a table, with a column for each host. Of its rows, the first are
// the large network's, and the others are three tenants' to a column.
const (
	rows        = 1000
	largeRows   = 100
	tenantRows  = 300
	tenantHosts = 10

	large model.NetworkName = "t0/large"
)

// A layout says where each port runs. Each row has one port on every host, and
// moves as a whole, so no host is ever full.
type layout struct {
	hosts         int
	rows, columns []int // the order in which they move
}

func newLayout(ports int) layout {
	random := rand.New(rand.NewPCG(1, 1))
	return layout{hosts: ports / rows, rows: random.Perm(rows), columns: random.Perm(ports / rows)}
}

func (l layout) ports() int   { return rows * l.hosts }
func (l layout) tenants() int { return (rows - largeRows) / tenantRows * l.hosts }

func hostName(host int) model.HostName { return model.HostName(fmt.Sprintf("host%04d", host)) }

// A port is a cell of the table.
type port struct {
	network model.NetworkName
	number  int // in its network
	// It runs on one of count hosts, which are stride apart from the first.
	first, stride, count, start int
}

func (l layout) port(row, column int) port {
	if row < largeRows {
		return port{network: large, number: row*l.hosts + column, first: column, stride: 1, count: l.hosts}
	}
	third, number := (row-largeRows)/tenantRows, (row-largeRows)%tenantRows
	return port{
		network: model.NetworkName(fmt.Sprintf("t%d/web", third*l.hosts+column)), number: number,
		first: column, stride: []int{3, 7, 11}[third], count: tenantHosts, start: number,
	}
}

// host returns where a port runs after some moves.
func (l layout) host(p port, moves int) int {
	return (p.first + (p.start+moves)%p.count*p.stride) % l.hosts
}

// binding returns the nth binding of a run. The first bind each port once, and the others move them.
func (l layout) binding(n int) (p port, host int) {
	p = l.port(l.rows[n/l.hosts%rows], l.columns[n%l.hosts])
	return p, l.host(p, n/l.ports())
}

func (p port) name() model.PortName {
	return model.PortName(fmt.Sprintf("%s/guest-%d", p.network, p.number))
}

func (p port) ip() netip.Addr {
	n := p.number + 2
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

// mac is as scattered as those that the server makes.
func (p port) mac() encap.MAC {
	n := uint32(p.number) * 2654435761
	return encap.MAC{2, 0, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
}

func (p port) message() *rpc.Port {
	return rpc.FromPort(model.Port{Name: p.name(), MAC: p.mac(), IPs: []netip.Addr{p.ip()}})
}

// configs describes the cluster: each tenant's small network, and then the large one.
func (l layout) configs() (all []*rpc.Config) {
	add := func(firstRow, rows, firstColumn, columns int) {
		network := l.port(firstRow, firstColumn).network
		config := &rpc.Config{
			Tenants:  []*rpc.Tenant{{Name: string(network.Tenant())}},
			Networks: []*rpc.Network{{Name: string(network), Subnets: []*rpc.Subnet{{Cidr: "10.0.0.0/8"}}}},
		}
		for i := range rows * columns {
			config.Ports = append(config.Ports, l.port(firstRow+i/columns, firstColumn+i%columns).message())
		}
		all = append(all, config)
	}
	for tenant := range l.tenants() {
		add(largeRows+tenant/l.hosts*tenantRows, tenantRows, tenant%l.hosts, 1)
	}
	add(0, largeRows, 0, l.hosts)
	return all
}
