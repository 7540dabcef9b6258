package nla

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/roster"
	"weft/nla/internal/underlay"
)

const (
	attachTimeout = 15 * time.Second
	// freeTimeout is short: what the servers miss now, freeStrays tells them later.
	freeTimeout = 3 * time.Second
)

// attach binds a port to a device, and returns its network once it forwards.
func (a *agent) attach(ctx context.Context, port model.PortName, device string, move bool) (model.Network, error) {
	a.binding.Lock()
	defer a.binding.Unlock()
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()

	link, err := a.guestDevice(device)
	if err != nil {
		return model.Network{}, err
	}
	guest := roster.Guest{Port: port, Device: link.Attrs().Name, Ifindex: link.Attrs().Index}
	attached, err := a.admit(guest, move)
	if err != nil {
		return model.Network{}, err
	}
	if _, err = a.client.Directory.Bind(ctx, &rpc.BindRequest{Port: string(port), Move: move}); err != nil {
		return model.Network{}, a.client.Explain(err)
	}
	// From here on, a failure leaves a binding without a guest, which freeStrays frees.
	if err := a.resolver.Sync(ctx); err != nil {
		return model.Network{}, fmt.Errorf("waiting for the port's network: %w", err)
	}
	network, err := a.enter(guest, attached)
	if err != nil {
		return model.Network{}, err
	}

	if link.Attrs().MTU < network.MTU {
		err = netlink.LinkSetMTU(link, network.MTU)
	}
	if err = errors.Join(err, netlink.LinkSetUp(link)); err != nil {
		return model.Network{}, fmt.Errorf("setting %s up: %w", device, err)
	}
	return network, nil
}

// guestDevice finds a device, and checks that it can be a guest's. Attaching
// one of the host's own would cut the host off.
func (a *agent) guestDevice(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing || errors.Is(err, unix.ERANGE) {
		return nil, fmt.Errorf("host %s has no device %q: make the TAP or veth first", a.name, name)
	} else if err != nil {
		return nil, fmt.Errorf("reading device %q: %w", name, err)
	}
	attrs, uplink := link.Attrs(), a.underlay.State().Uplink
	switch {
	case attrs.Index == uplink.Ifindex || datapath.IsOwnDevice(attrs.Name):
		return nil, fmt.Errorf("device %q carries weft's own traffic: name the guest's TAP or veth", name)
	case link.Type() != "tuntap" && link.Type() != "veth" || attrs.EncapType != "ether":
		return nil, fmt.Errorf("device %q is neither a TAP nor a veth: name the host's end of the guest's interface", name)
	}
	addrs, err := underlay.Addresses(link)
	if err == nil && len(addrs) > 0 {
		err = fmt.Errorf("device %q has this host's address %s: name the guest's device, or remove the address", name, addrs[0])
	}
	return link, err
}

// admit checks, before anything changes, that a guest may have its port and its
// device. It reports whether it has them already.
func (a *agent) admit(g roster.Guest, move bool) (attached bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	known, _ := a.resolver.State()
	present := a.roster.Present()
	for _, old := range present.Guests {
		samePort, sameDevice := old.Port == g.Port, old.Ifindex == g.Ifindex
		switch {
		case !boundTo(known.View, old.Port, a.name):
		case samePort && sameDevice:
			return true, nil
		case sameDevice:
			return false, fmt.Errorf("device %q is attached to %s: run 'weft port detach %[2]s' first", g.Device, old.Port)
		case samePort && !move:
			return false, fmt.Errorf("port %s is in use on this host, by device %q: detach it, or add --move", g.Port, old.Device)
		}
	}
	_, err = present.With(g)
	return false, err
}

// enter puts a guest on the roster, and takes it off again if it can't be programmed.
func (a *agent) enter(g roster.Guest, attached bool) (model.Network, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	before := a.roster
	if !attached {
		next, err := before.Present().With(g)
		if err == nil {
			err = a.setRoster(next)
		}
		if err != nil {
			return model.Network{}, err
		}
	}
	a.reconcileLocked()

	err := a.failure
	if err == nil && !boundTo(a.applied.view, g.Port, a.name) {
		err = fmt.Errorf("port %s was taken from this host at the same moment", g.Port)
	}
	if err != nil {
		if !attached {
			err = errors.Join(err, a.setRoster(before))
			a.reconcileLocked()
		}
		return model.Network{}, err
	}
	a.log.Info("attached", "port", g.Port, "device", g.Device)
	return a.applied.view.Networks[g.Port.Network()], nil
}

// detach takes a port off its device. It needs no server.
func (a *agent) detach(ctx context.Context, port model.PortName) error {
	a.binding.Lock()
	defer a.binding.Unlock()
	if err := a.leave(port); err != nil {
		return err
	}
	a.free(ctx)
	return nil
}

func (a *agent) leave(port model.PortName) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	g, ok := a.roster.ByPort(port)
	if !ok {
		return fmt.Errorf("port %s is not attached on host %s: 'weft status' lists those that are", port, a.name)
	}
	if a.applied.view == nil {
		return a.failure
	}
	if err := a.setRoster(a.roster.Without(func(other roster.Guest) bool { return other == g })); err != nil {
		return err
	}
	a.reconcileLocked()
	a.log.Info("detached", "port", port, "device", g.Device)
	return nil
}

// freeStrays gives back each port that is bound to this host without a guest:
// its device is gone, the host has rebooted, or an attach was cut short.
func (a *agent) freeStrays(ctx context.Context) {
	ticker := time.NewTicker(inspectEvery)
	defer ticker.Stop()
	for seen := (inputs{}); ; {
		known, news := a.resolver.State()
		a.mu.Lock()
		now := inputs{view: known.View, roster: a.roster}
		a.mu.Unlock()
		if now != seen {
			a.binding.Lock()
			if a.free(ctx) {
				seen = now
			}
			a.binding.Unlock()
		}
		select {
		case <-news:
		case <-a.rosterChanged:
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// free reports whether it left no stray. The caller holds a.binding.
func (a *agent) free(ctx context.Context) bool {
	known, _ := a.resolver.State()
	a.mu.Lock()
	guests, reset := a.roster, errors.Is(a.failure, errReset)
	a.mu.Unlock()
	if known.Offline != nil || reset {
		return false
	}
	for _, p := range known.View.Ports {
		if p.Binding.Host != a.name {
			continue
		}
		if _, ok := guests.ByPort(p.Name); ok {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, freeTimeout)
		_, err := a.client.Directory.Unbind(ctx, &rpc.UnbindRequest{Port: string(p.Name), Generation: p.Binding.Generation})
		cancel()
		if err != nil {
			a.log.Warn("could not free a port yet", "port", p.Name, "err", a.client.Explain(err))
			return false
		}
	}
	return true
}
