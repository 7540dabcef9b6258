package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	"weft/encap"
	"weft/fabric"
	"weft/internal/conffile"
	"weft/internal/model"
	"weft/internal/rpc"
)

// Anycast returns addresses for a lab's top switches to share.
func Anycast(count int) (addresses []netip.Addr) {
	for i := range count {
		addresses = append(addresses, prefix(172, 17, 0, byte(i+1), 32).Addr())
	}
	return addresses
}

// setTopology notes the cabling, also as the file's fabric section would describe it.
func (l *Lab) setTopology(t Topology) {
	var described fabric.Topology
	access := t.access()
	for i, name := range t.Switches {
		s := fabric.Switch{Name: name}
		if t.Described != nil {
			s = t.Described[i]
			s.HostPorts = slices.Clone(s.HostPorts)
		}
		for _, end := range access {
			if end.Node != name {
				continue
			}
			if s.MAC.IsZero() && l.state.Fabric.Mode == model.ModeSPAIN {
				s.MAC = encap.MAC{0x02, 0, 0, 0, 0xed, byte(i + 1)}
			}
			s.HostPorts = slices.DeleteFunc(s.HostPorts, func(port string) bool { return port == end.Port })
			if l.state.LLDP {
				s.HostPorts = append(s.HostPorts, end.Port)
			}
		}
		described.Switches = append(described.Switches, s)
	}
	for _, link := range t.Links {
		c := t.cable(link)
		if t.isHost(link.A) {
			if l.state.LLDP {
				continue
			}
			c = fabric.Link{A: c.B, B: fabric.End{Node: link.A}}
		}
		described.Links = append(described.Links, c)
	}
	l.state.Topology, l.state.Fabric.Topology = t, described
}

// FabricFile writes a file that describes the lab's fabric, and returns its path.
func (l *Lab) FabricFile() (string, error) {
	text := conffile.Marshal(&rpc.Config{Fabric: rpc.FromFabric(l.state.Fabric)})
	return l.Path(fabricFile), os.WriteFile(l.Path(fabricFile), text, 0o600)
}

// DescribeFabric gives the server the lab's fabric.
func (l *Lab) DescribeFabric(ctx context.Context) error {
	file, err := l.FabricFile()
	if err == nil {
		_, err = l.Nodes(KindServer)[0].Output(ctx, "weft", "apply", "-f", file, "--wait")
	}
	return err
}

// introduceFabric prepares a new cluster for its hosts. Plain vlb needs nothing.
func (l *Lab) introduceFabric(ctx context.Context) error {
	settings := l.state.Fabric
	settings.Mode, settings.Topology = settings.ModeInUse(), fabric.Topology{}
	if settings.Equal(model.Fabric{Mode: model.ModeVLB}) {
		return nil
	}
	if err := l.DescribeFabric(ctx); err != nil || settings.Mode == model.ModeVLB {
		return err
	}
	return l.ConfigureSwitches(ctx)
}

// awaitPlaces waits until every host that is to find its place by LLDP has, and the others know.
func (l *Lab) awaitPlaces(ctx context.Context, server *Daemon) error {
	if !l.state.LLDP {
		return nil
	}
	type host struct {
		Name   string
		Places []string
	}
	err := server.await(ctx, func(ctx context.Context) error {
		hosts, err := Query[[]host](ctx, server.Node, "get", "hosts")
		if i := slices.IndexFunc(hosts, func(h host) bool { return len(h.Places) == 0 }); i >= 0 {
			return fmt.Errorf("%s has not heard from its switch", hosts[i].Name)
		}
		return err
	})
	if err != nil {
		return err
	}
	return l.Settle(ctx)
}

// Recable changes the links between the switches, as an operator would: it lays
// the new cables, applies the new file, configures the switches, and only then
// pulls the old cables. The nodes and the hosts' links must stay the same.
func (l *Lab) Recable(ctx context.Context, links []Link) error {
	before, after := l.state.Topology, l.state.Topology
	after.Links = links
	for _, link := range links {
		if !slices.Contains(before.Links, link) {
			err := errors.Join(l.addCable(link), l.atBothEnds(link, func(_ *Node, dev netlink.Link) error { return netlink.LinkSetUp(dev) }))
			if err != nil {
				return err
			}
		}
	}
	l.setTopology(after)
	if err := errors.Join(l.save(), l.DescribeFabric(ctx)); err != nil {
		return err
	}
	if err := l.ConfigureSwitches(ctx); err != nil {
		return err
	}
	for _, link := range before.Links {
		if !slices.Contains(links, link) {
			if err := l.node(link.B).Do(func() error { return withDevice(before.cable(link).B.Port, netlink.LinkDel) }); err != nil {
				return err
			}
		}
	}
	return l.AwaitRoutes(ctx)
}
