package nla

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/roster"
)

// attachTimeout bounds all that a guest's start waits for.
const attachTimeout = 24 * time.Second

// An attachment asks for a device to be a port's.
type attachment struct {
	port   model.PortName
	device string
	// stage is where the guest begins. Only a settled one gets its port at once.
	stage     roster.Stage
	move      bool
	automatic bool
}

// attach returns, once the device is programmed, with what will trouble it.
func (a *agent) attach(ctx context.Context, req attachment) ([]warning, error) {
	link, err := a.guestDevice(req.device)
	if err != nil {
		return nil, err
	}
	g := roster.Guest{Port: req.port, Device: link.Attrs().Name, Ifindex: link.Attrs().Index, Stage: req.stage, Automatic: req.automatic}
	a.mu.Lock()
	attached, err := a.admit(g, req.move)
	a.mu.Unlock()
	if err != nil {
		return nil, err
	}
	if old, _ := a.roster.Load().ByDevice(g.Ifindex); old.Port == g.Port && g.Stage == roster.Starting {
		return nil, nil // a running guest that is known keeps its stage, even if it has lost its port
	}

	defer a.hold(hold{network: g.Port.Network(), port: g.Port, taken: true})()
	var before model.Port
	switch {
	case attached:
		g.Stage = roster.Settled
	case g.Stage == roster.Settled:
		if req.move {
			before, _, _ = a.look(ctx, g.Port) // acquire reports a failure
		}
		err = a.acquire(ctx, g.Port, req.move)
	default:
		_, _, err = a.look(ctx, g.Port)
	}
	// From here on, a failure leaves a binding without a guest, which a chore frees.
	if err == nil {
		err = a.enter(g, req.move)
	}
	if err != nil {
		return nil, err
	}

	if origin := before.Binding.Host; origin != "" && origin != a.name {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		if a.fetch(call, g.Port, origin) != nil {
			a.edit(func(l *ledger) { l.origins[g.Port] = origin })
		}
	}

	view := a.view()
	network := view.Networks[g.Port.Network()]
	if link.Attrs().MTU < network.MTU {
		err = netlink.LinkSetMTU(link, network.MTU)
	}
	if err = errors.Join(err, netlink.LinkSetUp(link)); err != nil {
		return nil, fmt.Errorf("setting %s up: %w", g.Device, err)
	}
	a.mu.Lock()
	warnings := a.mtuWarnings(network)
	a.mu.Unlock()
	if b := view.Ports[g.Port].Binding; g.Stage == roster.Incoming && b.Bound() && b.Host != a.name {
		if _, err := a.peers.Compare(ctx, b.Host, g.Port); err != nil {
			warnings = append(warnings, warning{
				"no-peer", fmt.Sprintf("the agent of host %s does not answer, so the handover of %s depends on the server", b.Host, g.Port),
				fmt.Sprintf("check that it runs, and that its host lets in TCP port %d", model.PeerPort),
			})
		}
	}
	return warnings, nil
}

// findPort returns the port of a network that has a MAC, and has one made if that is allowed.
func (a *agent) findPort(ctx context.Context, network model.NetworkName, mac encap.MAC, guest string) (model.PortName, error) {
	defer a.hold(hold{network: network})()
	view, offline := a.freshView(ctx)
	partial := isPartial(view, network)
	if partial {
		_ = a.lookUp(ctx, model.Query{Network: network, MAC: mac}) // EnsurePort has the last word
		view = a.view()
	}
	for name, p := range view.Ports {
		if p.MAC == mac && name.Network() == network {
			return name, nil
		}
	}
	switch n := view.Bridged[network]; {
	case offline != nil:
		return "", fmt.Errorf("host %s knows no port with MAC %s in network %s, and has no server to ask: %w", a.name, mac, network, offline)
	case n.DeclaredOnly && !partial:
		return "", n.ErrUndeclared(mac)
	}
	res, err := a.client.Directory.EnsurePort(ctx, &rpc.EnsurePortRequest{Network: string(network), Mac: mac.String(), Guest: guest})
	return model.PortName(res.GetPort().GetName()), a.client.Explain(err)
}

// admit checks that a guest may have its port and its device, and reports
// whether it has them already. The caller holds mu.
func (a *agent) admit(g roster.Guest, move bool) (attached bool, err error) {
	a.dropAbsent()
	view, guests := a.view(), a.roster.Load()
	for _, old := range guests.Guests {
		samePort, sameDevice, bound := old.Port == g.Port, old.Ifindex == g.Ifindex, boundTo(view, old.Port, a.name)
		switch {
		case samePort && sameDevice:
			return bound && old.Stage != roster.Incoming, nil
		case !bound && old.Stage != roster.Incoming:
		case sameDevice && !old.Automatic: // a hook or an operator knows better than a bridge
			return false, fmt.Errorf("device %q is attached to %s: run 'weft port detach %[2]s' first", g.Device, old.Port)
		case samePort && !move:
			return false, fmt.Errorf("port %s is in use on this host, by device %q: detach it, or add --move", g.Port, old.Device)
		}
	}
	_, err = guests.With(g)
	return false, err
}

// enter puts a guest on the roster, and takes it off again if it can't be programmed.
func (a *agent) enter(g roster.Guest, move bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, err := a.admit(g, move); err != nil {
		return err
	}
	before := a.roster.Load()
	old, _ := before.ByDevice(g.Ifindex)
	g.Bridge = old.Bridge
	next, err := before.With(g)
	if err != nil {
		return err
	}
	a.setRoster(next)
	a.bridges.stale = true
	a.reconcileLocked()

	err = cmp.Or(a.failure, a.unsaved, a.datapath.Troubles()[g.Ifindex])
	if now, _ := a.roster.Load().ByDevice(g.Ifindex); err == nil && now.Port != g.Port {
		err = fmt.Errorf("device %q is not on the bridge of network %s", g.Device, g.Port.Network())
	}
	if err == nil && g.Stage == roster.Settled && !boundTo(a.applied.view, g.Port, a.name) {
		err = fmt.Errorf("port %s was taken from this host at the same moment", g.Port)
	}
	if err != nil {
		a.setRoster(before)
		a.bridges.stale = true
		a.reconcileLocked()
		return err
	}
	a.log.Info("attached", "port", g.Port, "device", g.Device, "incoming", g.Stage == roster.Incoming)
	return nil
}

// amend replaces a guest on the roster, and reports whether it was still there
// at its stage.
func (a *agent) amend(old, next roster.Guest) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.amendLocked(old, next)
}

func (a *agent) amendLocked(old, next roster.Guest) bool {
	guests := a.roster.Load()
	now, ok := guests.BySlot(old.Slot)
	if !ok || now.Port != old.Port || now.Stage != old.Stage {
		return false
	}
	next.Bridge, next.Automatic = now.Bridge, now.Automatic
	guests, err := guests.With(next)
	if err != nil {
		return false
	}
	a.setRoster(guests)
	a.bridges.stale = a.bridges.stale || next.Port != old.Port
	a.reconcileLocked()
	return true
}

// noteRefusal records why a device has no port, or with nil, that it has.
func (a *agent) noteRefusal(ifindex int, err error) {
	a.ledger.mu.Lock()
	defer a.ledger.mu.Unlock()
	if a.ledger.refusals[ifindex] = err; err == nil {
		delete(a.ledger.refusals, ifindex)
	}
}

// detach takes a port off its device. It needs no server.
func (a *agent) detach(ctx context.Context, port model.PortName) error {
	if err := a.leave(port); err != nil {
		return err
	}
	if known, _ := a.resolver.State(); known.Offline == nil && boundTo(known.View, port, a.name) {
		_ = a.free(ctx, port, known.View.Ports[port].Binding) // or else a chore will
	}
	return nil
}

func (a *agent) leave(port model.PortName) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	guests := a.roster.Load()
	g, ok := guests.ByPort(port)
	if !ok {
		return fmt.Errorf("port %s is not attached on host %s: 'weft status' lists those that are", port, a.name)
	}
	if a.applied.view == nil {
		return a.failure
	}
	if g.Bridge != 0 { // or it would be found there again
		if err := netlink.LinkSetNoMaster(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: g.Ifindex}}); err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("taking %s off its bridge: %w", g.Device, err)
		}
	}
	a.setRoster(guests.Without(func(other roster.Guest) bool { return other == g }))
	a.reconcileLocked()
	a.log.Info("detached", "port", port, "device", g.Device)
	return a.unsaved
}
