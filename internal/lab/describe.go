package lab

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"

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
	l.state.Topology, l.state.Fabric.Topology = t, fabric.Topology{}
	if !l.discovers() {
		l.state.Fabric.Topology = t.describe(l.state.Fabric.Mode, l.state.LLDP)
	}
}

// describe leaves the hosts out if they are to use LLDP. A bare cable passes for a switch.
func (t Topology) describe(mode model.Mode, lldp bool) (described fabric.Topology) {
	if len(t.Switches) == 0 && mode.NeedsTree() {
		described.Switches = []fabric.Switch{{Name: "cable"}}
		for _, host := range t.Hosts {
			described.Links = append(described.Links, fabric.Link{A: fabric.End{Node: "cable", Port: host}, B: fabric.End{Node: host}})
		}
		return described
	}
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
			if s.MAC.IsZero() && mode == model.ModeSPAIN {
				s.MAC = encap.MAC{0x02, 0, 0, 0, 0xed, byte(i + 1)}
			}
			s.HostPorts = slices.DeleteFunc(s.HostPorts, func(port string) bool { return port == end.Port })
			if lldp {
				s.HostPorts = append(s.HostPorts, end.Port)
			}
		}
		described.Switches = append(described.Switches, s)
	}
	for _, link := range t.Links {
		c := t.cable(link)
		if t.isHost(link.A) {
			if lldp {
				continue
			}
			c = fabric.Link{A: c.B, B: fabric.End{Node: link.A}}
		}
		described.Links = append(described.Links, c)
	}
	return described
}

// FabricFile writes a file that describes the lab's fabric, and returns its path.
func (l *Lab) FabricFile() (string, error) {
	text := conffile.Marshal(&rpc.Config{Fabric: rpc.FromFabric(l.state.Fabric)})
	return l.Path(fabricFile), os.WriteFile(l.Path(fabricFile), text, 0o600)
}

// describeFabric gives the server the lab's fabric.
func (l *Lab) describeFabric(ctx context.Context) error {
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
	if err := l.describeFabric(ctx); err != nil || settings.Mode == model.ModeVLB {
		return err
	}
	if l.discovers() {
		return l.prepareSwitches(ctx)
	}
	return l.eachSwitch(ctx, l.configure)
}

// awaitPlaces waits until every host that is to find its place by LLDP has, and the others know.
func (l *Lab) awaitPlaces(ctx context.Context) error {
	type host struct {
		Name   string
		Places []string
	}
	err := l.server.await(ctx, func(ctx context.Context) error {
		hosts, err := Query[[]host](ctx, l.server.Node, "get", "hosts")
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
