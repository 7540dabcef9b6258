package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/vishvananda/netlink"
)

// AddServer adds a machine to the management network, and returns a server on
// it that joins the cluster when it is started. The second is server2.
func (l *Lab) AddServer(ctx context.Context) (*Daemon, error) {
	servers := l.Nodes(KindServer)
	token, err := servers[0].Output(ctx, "weft", "token", "create", "--role", "server")
	if err != nil {
		return nil, err
	}
	n := &Node{Name: fmt.Sprint("server", len(servers)+1), Kind: KindServer}
	if err := l.add(n); err != nil {
		return nil, err
	}
	err = servers[0].Do(func() error {
		if err := addVeth(n.Name, n, managementNIC, 0); err != nil {
			return err
		}
		return withDevice(managementNIC, func(bridge netlink.Link) error { return enslave(bridge, n.Name) })
	})
	if err != nil {
		return nil, err
	}
	if err := n.Do(func() error { return setUp(managementNIC, n.management()) }); err != nil {
		return nil, err
	}
	d := n.server()
	d.args = append(d.args, "--name", n.Name, "--join", strings.TrimSpace(token))
	return d, errors.Join(n.AwaitLinks(ctx), servers[0].AwaitLinks(ctx))
}

// management returns the address of a node on the management network.
func (n *Node) management() netip.Prefix {
	peers := n.lab.Nodes(KindHost, KindSwitch)
	if n.Kind == KindServer {
		peers = n.lab.Nodes(KindServer)
	}
	for i, other := range peers {
		switch {
		case other == n && n.Kind == KindServer:
			return managementAddress(-i)
		case other == n:
			return managementAddress(i + 1)
		}
	}
	return netip.Prefix{}
}

// API returns the address at which a server listens.
func (n *Node) API() netip.AddrPort { return netip.AddrPortFrom(n.management().Addr(), serverPort) }

// Part has the management network silently lose all that two of its nodes send each other.
func (n *Node) Part(other *Node) error { return n.misaddress(other, netlink.NeighSet) }

// Rejoin undoes [Node.Part].
func (n *Node) Rejoin(other *Node) error { return n.misaddress(other, netlink.NeighDel) }

// misaddress sets or deletes, at each end, an entry that gives the other a MAC that nobody has.
func (n *Node) misaddress(other *Node, change func(*netlink.Neigh) error) error {
	at := func(from, to *Node) error {
		return from.Do(func() error {
			return withDevice(managementNIC, func(dev netlink.Link) error {
				return change(&netlink.Neigh{
					LinkIndex: dev.Attrs().Index, State: netlink.NUD_PERMANENT,
					IP: to.management().Addr().AsSlice(), HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1},
				})
			})
		})
	}
	return errors.Join(at(n, other), at(other, n))
}
