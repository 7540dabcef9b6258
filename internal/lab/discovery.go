package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/model"
	"weft/internal/modes"
)

// maxManaged is how many hosts and switches the management network has addresses for.
const maxManaged = 154

func (c Config) checkDiscovery() error {
	switch {
	case !c.Fabric.Mode.NeedsTree():
		return fmt.Errorf("weft's switches are for the modes less, torii and portland, not for %s: choose one with --fabric", c.Fabric.ModeInUse())
	case c.LLDP:
		return errors.New("weft's switches always tell the hosts their places: leave --lldp out")
	case len(c.Topology.Hosts)+len(c.Topology.Switches) > maxManaged:
		return fmt.Errorf("with weft's switches, a lab has up to %d hosts and switches in all", maxManaged)
	}
	// Switches that are cabled as no tree would be waited for in vain.
	_, _, err := modes.Located(model.Fabric{Mode: c.Fabric.Mode, Discover: true, Topology: c.Topology.describe(c.Fabric.Mode, false)})
	return err
}

// discovers reports whether the switches run 'weft switch', and so are in no file.
func (l *Lab) discovers() bool { return l.state.Switches == SwitchWeft }

// SwitchDaemons returns those of [SwitchWeft], once the lab has been started.
func (l *Lab) SwitchDaemons() []*Daemon { return l.switches }

func (l *Lab) prepareSwitches(ctx context.Context) error {
	token, err := l.Nodes(KindServer)[0].Output(ctx, "weft", "token", "create", "--role", "switch")
	if err != nil {
		return err
	}
	for _, n := range l.Nodes(KindSwitch) {
		l.switches = append(l.switches, n.switchDaemon(strings.TrimSpace(token)))
	}
	return nil
}

func (n *Node) switchDaemon(token string) *Daemon {
	d := &Daemon{
		Node: n,
		args: []string{"switch", "--name", n.Name, "--ports", "*", "--join", token, "--data-dir", n.DataDir(), "--pin-dir", n.PinDir()},
	}
	d.ready = func(context.Context) error {
		if !strings.Contains(d.Log()[d.logged:], "switch is running") {
			return errors.New("it has yet to take its ports")
		}
		return nil
	}
	return d
}

// LaunchSwitches starts the switches' daemons in an order that the seed shuffles, and waits for none.
func (l *Lab) LaunchSwitches(ctx context.Context, seed uint64) error {
	for _, i := range rand.New(rand.NewPCG(seed, 0)).Perm(len(l.switches)) {
		if err := l.switches[i].Launch(ctx); err != nil {
			return err
		}
	}
	return nil
}

// AwaitDiscovery waits until the server has every link on record, every host
// has programmed its place, and the hosts reach each other.
func (l *Lab) AwaitDiscovery(ctx context.Context) error {
	for _, d := range l.switches {
		if err := d.await(ctx, d.ready); err != nil {
			return err
		}
	}
	if err := l.server.await(ctx, l.checkRecord); err != nil {
		return err
	}
	if err := l.awaitPlaces(ctx); err != nil {
		return err
	}
	hosts := l.Nodes(KindHost)
	for _, to := range hosts[1:] {
		err := l.server.await(ctx, func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, time.Second/4)
			defer cancel()
			_, err := hosts[0].Ping(ctx, to.Address)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// replug changes the links as a hand would, the old ones first. The switches find the rest out.
func (l *Lab) replug(links []Link) error {
	before := l.state.Topology
	for _, link := range without(before.Links, links) {
		if err := l.node(link.B).Do(func() error { return withDevice(before.cable(link).B.Port, netlink.LinkDel) }); err != nil {
			return err
		}
	}
	l.state.Topology.Links = links
	for _, link := range without(links, before.Links) {
		if err := l.addCable(link); err != nil {
			return err
		}
	}
	return l.save()
}

func (l *Lab) checkRecord(ctx context.Context) error {
	type export struct {
		Fabric struct{ Links []json.RawMessage }
	}
	recorded, err := Query[export](ctx, l.server.Node, "export")
	if have, want := len(recorded.Fabric.Links), len(l.state.Topology.Links)-len(l.state.Topology.Hosts); err == nil && have < want {
		return fmt.Errorf("the switches have found %d of the %d links between them", have, want)
	}
	return err
}
