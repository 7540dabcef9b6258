package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/fabric"
	"weft/internal/render"
	"weft/internal/rules"
)

// site returns what 'weft fabric config' takes as flags, for the lab's routers.
func (l *Lab) site() rules.Site {
	site := rules.Site{Gateways: map[fabric.End]netip.Prefix{}}
	for i, end := range l.state.Topology.access() {
		if l.state.Uplink == UplinkVLAN {
			end.Port = vlanDevice(end.Port)
		}
		site.Gateways[end] = gateway(i)
	}
	return site
}

// configureRouter needs no server, so that a lab has its routes before it has
// daemons. A Linux router takes the format json, which needs no other program.
func (l *Lab) configureRouter(ctx context.Context, n *Node) error {
	s, err := rules.VLB(l.state.Fabric, l.site(), n.Name)
	if err != nil {
		return err
	}
	if err := n.Do(func() error { return addTunnels(s) }); err != nil {
		return err
	}
	if l.state.Switches == SwitchFRR {
		script, err := render.Render(s, render.FRR)
		if err != nil {
			return err
		}
		return n.runScript(ctx, script)
	}
	config, err := render.Render(s, render.JSON)
	if err != nil {
		return err
	}
	if err := os.WriteFile(n.ConfigFile(), config, 0o600); err != nil {
		return err
	}
	return n.Do(func() error { return applyJSON(config) })
}

// applyJSON does what the format linux would.
func applyJSON(config []byte) error {
	var s rules.Switch
	if err := json.Unmarshal(config, &s); err != nil {
		return err
	}
	errs := []error{
		// The usual policy, 1, would not read the headers: it reuses the hash
		// of the sender's socket, which crosses a veth with the packet.
		sysctl("net/ipv4/ip_forward=1", "net/ipv4/fib_multipath_hash_policy=3", "net/ipv4/fib_multipath_hash_fields=0x37"),
		sysctlIfPresent(fmt.Sprintf("net/ipv4/fib_multipath_hash_seed=%d", s.Routing.HashSeed)),
	}
	for _, p := range s.Ports {
		if p.Address.IsValid() {
			errs = append(errs, setUp(p.Name, p.Address))
		}
	}
	for _, a := range s.Routing.Anycast {
		errs = append(errs, addIPIP(a), setUp(render.TunnelDevice(a), netip.PrefixFrom(a, a.BitLen())))
	}
	return errors.Join(append(errs, replaceRoutes(s.Routing.Routes))...)
}

func replaceRoutes(routes []rules.Route) error {
	for _, r := range routes {
		route := &netlink.Route{Dst: ipNet(r.Prefix), Protocol: render.RouteProtocol}
		for _, hop := range r.Via {
			route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: hop.Address.AsSlice()})
		}
		if len(r.Via) == 0 {
			route.Type = unix.RTN_UNREACHABLE
		}
		if err := netlink.RouteReplace(route); err != nil {
			return fmt.Errorf("routing to %s: %w", r.Prefix, err)
		}
	}
	return nil
}

// eachRouter calls f in each router, with its routes over the links that have a carrier.
func (l *Lab) eachRouter(f func([]rules.Route) error) (err error) {
	site := l.site()
	if site.Down, err = l.down(); err != nil {
		return err
	}
	for _, n := range l.Nodes(KindSwitch) {
		s, err := rules.VLB(l.state.Fabric, site, n.Name)
		if err != nil {
			return err
		}
		if err := n.Do(func() error { return f(s.Routing.Routes) }); err != nil {
			return err
		}
	}
	return nil
}

// reroute stands in for a routing protocol, where the routers have none.
func (l *Lab) reroute() error {
	if !l.routed() || l.state.Switches != SwitchLinux {
		return nil
	}
	return l.eachRouter(replaceRoutes)
}

// AwaitRoutes waits until OSPF, if the switches run it, has found every shortest
// path over the links that have a carrier. No host's link may be cut.
func (l *Lab) AwaitRoutes(ctx context.Context) error {
	if l.state.Switches != SwitchFRR {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	return l.eachRouter(func(routes []rules.Route) error {
		for {
			err := checkRoutes(routes)
			if err == nil || ctx.Err() != nil {
				return err
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
}

func checkRoutes(want []rules.Route) error {
	routes, err := netlink.RouteList(nil, netlink.FAMILY_V4)
	if err != nil {
		return err
	}
	hops := map[string][]string{}
	for _, r := range routes {
		if r.Gw != nil {
			hops[r.Dst.String()] = []string{r.Gw.String()}
		}
		for _, hop := range r.MultiPath {
			hops[r.Dst.String()] = append(hops[r.Dst.String()], hop.Gw.String())
		}
	}
	for _, r := range want {
		got := hops[r.Prefix.String()]
		if len(got) != len(r.Via) || slices.ContainsFunc(r.Via, func(hop rules.NextHop) bool { return !slices.Contains(got, hop.Address.String()) }) {
			return fmt.Errorf("OSPF routes %s via %v, and the shortest paths are via %v", r.Prefix, got, r.Via)
		}
	}
	return nil
}
