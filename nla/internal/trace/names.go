package trace

import (
	"fmt"
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
)

func (w *walk) self() model.HostName { return w.hostNumbered(w.Self) }

func (w *walk) hostNumbered(id model.HostID) model.HostName {
	for name, h := range w.View.Hosts {
		if h.ID == id {
			return name
		}
	}
	return ""
}

func (w *walk) networkNumbered(vni encap.VNI) (model.Network, bool) {
	for _, n := range w.View.Networks {
		if n.VNI == vni {
			return n, true
		}
	}
	return model.Network{}, false
}

// slotOf finds a port's device here, or a network's physical segment. Of a port's devices it takes the latest.
func (w *walk) slotOf(name string) (datapath.Slot, bool) {
	for _, g := range slices.Backward(w.Guests) {
		if g.Port != "" && string(g.Port) == name {
			return g.Slot, true
		}
	}
	for _, s := range w.Segments {
		if string(s.Network) == name {
			return s.Slot, true
		}
	}
	return 0, false
}

func (w *walk) guest(slot datapath.Slot) (datapath.Guest, bool) {
	if i := slices.IndexFunc(w.Guests, func(g datapath.Guest) bool { return g.Slot == slot }); i >= 0 {
		return w.Guests[i], true
	}
	return datapath.Guest{}, false
}

func (w *walk) segment(slot datapath.Slot) datapath.Segment {
	if i := slices.IndexFunc(w.Segments, func(s datapath.Segment) bool { return s.Slot == slot }); i >= 0 {
		return w.Segments[i]
	}
	return datapath.Segment{}
}

func (w *walk) isGuest(slot datapath.Slot) bool {
	_, ok := w.guest(slot)
	return ok
}

// holder returns a slot's network and its port, which a physical segment lacks.
func (w *walk) holder(slot datapath.Slot) (model.Port, model.NetworkName) {
	if g, ok := w.guest(slot); ok {
		return w.View.Ports[g.Port], g.Port.Network()
	}
	return model.Port{}, w.segment(slot).Network
}

func (w *walk) device(slot datapath.Slot) int {
	if g, ok := w.guest(slot); ok {
		return g.Ifindex
	}
	return w.segment(slot).Ifindex
}

// path names a slot as the user does to trace from it, and as its drops are listed.
func (w *walk) path(slot datapath.Slot) string {
	if g, ok := w.guest(slot); ok {
		return string(g.Port)
	}
	return string(w.segment(slot).Network)
}

func (w *walk) name(slot datapath.Slot) string {
	if g, ok := w.guest(slot); ok {
		return string(g.Port)
	}
	return fmt.Sprint("the physical segment of ", w.segment(slot).Network)
}
