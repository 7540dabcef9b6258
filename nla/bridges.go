package nla

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/vishvananda/netlink"

	"weft/encap"
	"weft/internal/bridge"
	"weft/internal/libvirt"
	"weft/internal/model"
	"weft/nla/internal/roster"
)

// A survey is what the agent last found of the bridges. The agent's mu guards it.
type survey struct {
	stale     bool // devices have changed since
	view      *model.View
	empty     bool // there was no bridge, and no device that had been on one
	troubles  []warning
	unguarded error
	// ceded has the devices that have just gone to bridges which are not weft's.
	ceded []int
}

// A stranger is a device on a network's bridge whose port is not known.
type stranger struct {
	network model.NetworkName
	mac     encap.MAC // the device's own
}

// surveyBridges makes the bridges, and has the roster follow their members. The caller holds mu.
func (a *agent) surveyBridges(view *model.View) {
	s := &a.bridges
	if view == nil {
		return
	}
	same := s.view == view || s.view != nil && maps.EqualFunc(s.view.Bridged, view.Bridged, func(a, b model.Network) bool {
		return a.Bridge == b.Bridge && a.VNI == b.VNI
	})
	if s.view = view; same && (!s.stale || s.empty) {
		return
	}
	devices, err := bridge.List()
	if s.stale, s.empty, s.troubles = err != nil, false, nil; err != nil {
		return
	}
	s.guard()
	for network, err := range devices.Sync(view.Bridged) {
		s.troubles = append(s.troubles, warning{
			"bridge", fmt.Sprintf("network %s lacks its bridge: %v", network, err),
			fmt.Sprintf("mend that, or choose another name with 'weft network set %s --bridge NAME'", network),
		})
	}

	networks := map[encap.VNI]model.NetworkName{}
	for _, all := range []map[model.NetworkName]model.Network{view.Networks, view.Bridged} {
		for _, n := range all {
			networks[n.VNI] = n.Name
		}
	}
	s.empty = len(view.Bridged) == 0
	strangers := map[int]stranger{}
	for ifindex, link := range devices {
		network := networks[devices.VNI(link.Attrs().MasterIndex)]
		if err := a.track(link, network, devices); err != nil {
			s.troubles = append(s.troubles, warning{"bridge", err.Error(), "until then it reaches nothing"})
		}
		g, ok := a.roster.Load().ByDevice(ifindex)
		if mac := link.Attrs().HardwareAddr; ok && g.Port == "" && network != "" && len(mac) == len(encap.MAC{}) {
			strangers[ifindex] = stranger{network, encap.MAC(mac)}
		}
		s.empty = s.empty && devices.VNI(ifindex) == 0 && (!ok || g.Port != "")
	}
	a.edit(func(l *ledger) {
		l.strangers = strangers
		maps.DeleteFunc(l.refusals, func(ifindex int, _ error) bool { return devices[ifindex] == nil })
	})
}

// guard is called again and again, because reloading a firewall flushes its rule.
func (s *survey) guard() {
	if s.unguarded = nil; s.view != nil && len(s.view.Bridged) > 0 {
		s.unguarded = bridge.Guard()
	}
}

// track has the roster follow one device, whose master is that of a network, if any.
func (a *agent) track(link netlink.Link, network model.NetworkName, devices bridge.Devices) error {
	attrs, guests := link.Attrs(), a.roster.Load()
	g, known := guests.ByDevice(attrs.Index)
	onOurs := devices.VNI(attrs.MasterIndex) != 0
	next := roster.Guest{Device: attrs.Name, Ifindex: attrs.Index, Automatic: true}
	switch {
	case known && !g.Automatic, !known && !onOurs:
		return nil
	case onOurs:
		if !known {
			if err := a.checkDevice(link); err != nil {
				return fmt.Errorf("a device on the bridge of network %s is no guest's: %w", network, err)
			}
		} else if g.Port.Network() == network {
			next = g
		}
		next.Bridge = attrs.MasterIndex
	case g.Bridge == 0 && g.Port != "": // a hook attached it, and it never was on a bridge
		return nil
	case attrs.MasterIndex != 0:
		a.setRoster(guests.Without(func(other roster.Guest) bool { return other == g }))
		a.bridges.ceded = append(a.bridges.ceded, attrs.Index)
		return nil
	case devices[g.Bridge] == nil && devices.Rejoin(link, a.bridges.view.Bridged[g.Port.Network()].VNI):
		return nil // someone had deleted its bridge
	}
	guests, err := guests.With(next)
	if err == nil {
		a.setRoster(guests)
	}
	return err
}

// identify finds or makes a stranger's port, and enters it as starting.
func (a *agent) identify(ctx context.Context, ifindex int, s stranger) {
	began := time.Now()
	persist(ctx, func() error {
		err := a.tryIdentify(ctx, ifindex, s, time.Since(began) < libvirtPatience)
		if ctx.Err() == nil && !errors.Is(err, errTooEarly) {
			a.noteRefusal(ifindex, err)
		}
		return err
	})
}

func (a *agent) tryIdentify(ctx context.Context, ifindex int, s stranger, early bool) error {
	g, ok := a.roster.Load().ByDevice(ifindex)
	if !ok || g.Port != "" {
		return nil
	}
	guest, err := a.guestBehind(ctx, g.Device, s, early)
	if err != nil {
		return err
	}
	next := g
	next.Stage = roster.Starting
	if next.Port, err = a.findPort(ctx, s.network, guest.MAC, model.LabelLike(guest.Name)); err != nil {
		return err
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	a.dropAbsent()
	if other, taken := a.roster.Load().ByPort(next.Port); taken && other.Ifindex != ifindex {
		return fmt.Errorf("port %s is in use on this host, by device %q", next.Port, other.Device)
	}
	if a.amendLocked(g, next) {
		a.log.Info("found a guest on a bridge", "port", next.Port, "device", g.Device)
	}
	return nil
}

// libvirtPatience is how long a TAP that libvirt made waits for its word, before a guess will do.
const libvirtPatience = 10 * time.Second

var errTooEarly = errors.New("libvirt has yet to name the device's guest")

// guestBehind says whose a device is. A guess has no name, and can be wrong.
func (a *agent) guestBehind(ctx context.Context, device string, s stranger, early bool) (guest libvirt.Guest, err error) {
	if guest, ok := a.libvirt.Find(device, s.mac); ok {
		return guest, nil
	}
	if early && a.libvirt.Expects(device) {
		return guest, errTooEarly
	}
	view, offline := a.freshView(ctx)
	if isPartial(view, s.network) && (offline == nil || namesakes(view, s) == nil) {
		var queries []model.Query
		for first := 0; first < 256; first += 2 {
			mac := s.mac
			mac[0] = byte(first)
			queries = append(queries, model.Query{Network: s.network, MAC: mac})
		}
		// A guess that overlooks a port would have another made.
		if err := a.lookUp(ctx, queries...); err != nil && offline == nil {
			return guest, err
		}
		view = a.view()
	}
	guest.MAC, err = guestMAC(view, s)
	return guest, err
}

// namesakes returns the ports' MACs that end in the same five bytes as a stranger's.
func namesakes(view *model.View, s stranger) (macs []encap.MAC) {
	for name, p := range view.Ports {
		if bytes.Equal(p.MAC[1:], s.mac[1:]) && name.Network() == s.network {
			macs = append(macs, p.MAC)
		}
	}
	return macs
}

// guestMAC works a guest's MAC out from its device's, to which hypervisors give
// the same last five bytes. The first is that of the port which has those, or
// else the one that the hypervisor gives all its guests.
func guestMAC(view *model.View, s stranger) (encap.MAC, error) {
	matches := namesakes(view, s)
	if len(matches) == 1 {
		return matches[0], nil
	}
	qemu, xen := encap.MAC{0x52, 0x54, 0x00}, encap.MAC{0x00, 0x16, 0x3e}
	for _, mac := range []encap.MAC{qemu, xen} {
		if matches == nil && bytes.Equal(mac[1:3], s.mac[1:3]) && (mac[0] == s.mac[0] || s.mac[0] == 0xfe) {
			copy(mac[3:], s.mac[3:])
			return mac, nil
		}
	}
	return encap.MAC{}, fmt.Errorf("its MAC %s does not tell its guest's: give it that MAC with fe for the first byte, "+
		"and declare the port unless it begins with 52:54:00; or use 'weft port attach'", s.mac)
}
