package lldp

import (
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/model"
)

const maxVoices = 8

// voices are an uplink's neighbours, in the order in which they first spoke.
type voices []voice

type voice struct {
	model.Neighbour
	until time.Time
}

// hear notes a frame, and returns the newest neighbour. So a moved cable counts
// at once, and the several neighbours of a bond don't take turns.
func (v *voices) hear(n model.Neighbour, ttl time.Duration, now time.Time) (model.Neighbour, bool) {
	if i := slices.IndexFunc(*v, func(old voice) bool { return old.Neighbour == n && old.until.After(now) }); i >= 0 {
		(*v)[i].until = now.Add(ttl)
	} else {
		*v = append(*v, voice{n, now.Add(ttl)})
	}
	*v = slices.DeleteFunc(*v, func(old voice) bool { return !old.until.After(now) })
	*v = slices.Delete(*v, 0, max(0, len(*v)-maxVoices))
	if len(*v) == 0 {
		return model.Neighbour{}, false
	}
	return (*v)[len(*v)-1].Neighbour, true
}

// carries reports whether a device is an uplink, or lies below it on the way to
// its switch. A guest on the uplink's bridge must not pass for that switch.
func carries(device, uplink int, lookUp func(int) (netlink.Link, error)) bool {
	const maxDepth = 4
	if device == uplink {
		return true
	}
	top, err := lookUp(uplink)
	if err != nil {
		return false
	}
	if top.Type() == "vlan" { // the frames have no tag
		uplink = top.Attrs().ParentIndex
	}
	for range maxDepth {
		if device == uplink {
			return true
		}
		dev, err := lookUp(device)
		if err != nil || dev.Type() != "device" && dev.Type() != "bond" || strings.HasPrefix(dev.Attrs().Name, "vif") {
			return false
		}
		device = dev.Attrs().MasterIndex
	}
	return false
}
