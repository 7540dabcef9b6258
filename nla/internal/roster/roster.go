// Package roster remembers which of the host's devices is which port. Only the
// hypervisor knows that, so unlike the directory it can't be fetched again.
package roster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"weft/internal/atomicfile"
	"weft/internal/model"
	"weft/nla/internal/datapath"
)

const formatVersion = 1

// A Roster lists the host's guests. Its methods leave it as it is, and return a new one.
type Roster struct {
	Version int `json:"version"`
	// Kernel names the boot and the network namespace in which the devices exist.
	// After a reboot, the same device names belong to other guests.
	Kernel string `json:"kernel"`
	// LastSlot was given out last. Slots are taken in turn, so that each rests between uses.
	LastSlot datapath.Slot `json:"last_slot"`
	Guests   []Guest       `json:"guests"`
	// Former has the ports that had a guest here, the latest last. The host keeps
	// following them, to relay their stragglers and to start them without a server.
	Former []Former `json:"former,omitempty"`
}

// A Guest is a device that weft has taken.
type Guest struct {
	// Port is empty for a device that is only kept from the host: one on a
	// bridge whose port is not known, or one that has left its bridge.
	Port    model.PortName `json:"port"`
	Device  string         `json:"device"`
	Ifindex int            `json:"ifindex"`
	Slot    datapath.Slot  `json:"slot"`
	Stage   Stage          `json:"stage,omitempty"`
	// Automatic says that a hook or a bridge attached it, not an operator. It
	// takes its port whenever that is free.
	Automatic bool `json:"automatic,omitempty"`
	// Bridge is the index of the network's bridge that the device is on, if any.
	Bridge int `json:"bridge,omitempty"`
}

// A Stage says how far a guest is in getting its port.
type Stage string

// The stages.
const (
	Settled  Stage = ""         // it has the port, or has been refused it, or has lost it
	Starting Stage = "starting" // it has yet to ask for it
	Incoming Stage = "incoming" // it is migrating here
)

// Former says when a port's guest left.
type Former struct {
	Port model.PortName `json:"port"`
	Left time.Time      `json:"left"`
}

// Load reads a roster. If it is from an earlier boot, all its guests have left.
func Load(path string) (*Roster, error) {
	kernel, err := kernelID()
	if err != nil {
		return nil, err
	}
	empty := &Roster{Version: formatVersion, Kernel: kernel}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return empty, nil
	} else if err != nil {
		return nil, err
	}
	r, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if r.Kernel != kernel {
		empty.Former = r.Without(func(Guest) bool { return true }).Former
		return empty, nil
	}
	return r, nil
}

func parse(data []byte) (*Roster, error) {
	const remedy = "remove it, and attach the guests again"
	var r Roster
	err := json.Unmarshal(data, &r)
	switch {
	case r.Version > formatVersion:
		return nil, fmt.Errorf("its format is version %d, and this weft reads only %d: upgrade weft", r.Version, formatVersion)
	case err != nil:
		return nil, fmt.Errorf("it is damaged (%w): %s", err, remedy)
	case r.Version < 1 || max(len(r.Guests), len(r.Former)) > model.MaxHostPorts || slices.ContainsFunc(r.Guests, Guest.invalid) || r.sharesSlot():
		return nil, errors.New("it is damaged: " + remedy)
	}
	return &r, nil
}

func (g Guest) invalid() bool {
	return g.Slot == datapath.UplinkSlot || int(g.Slot) >= datapath.Slots || g.Ifindex <= 0
}

// sharesSlot finds what would give one guest's frames another's network.
func (r *Roster) sharesSlot() bool {
	slots := map[datapath.Slot]bool{}
	for _, g := range r.Guests {
		slots[g.Slot] = true
	}
	return len(slots) < len(r.Guests)
}

// Save writes the roster to disk.
func (r *Roster) Save(path string) error {
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(data, '\n'))
}

func (r *Roster) find(match func(Guest) bool) (Guest, bool) {
	if i := slices.IndexFunc(r.Guests, match); i >= 0 {
		return r.Guests[i], true
	}
	return Guest{}, false
}

// ByPort returns the guest that is attached to a port.
func (r *Roster) ByPort(port model.PortName) (Guest, bool) {
	return r.find(func(g Guest) bool { return g.Port == port && port != "" })
}

// ByDevice returns the guest whose device has an index.
func (r *Roster) ByDevice(ifindex int) (Guest, bool) {
	return r.find(func(g Guest) bool { return g.Ifindex == ifindex })
}

// BySlot returns the guest in a slot.
func (r *Roster) BySlot(slot datapath.Slot) (Guest, bool) {
	return r.find(func(g Guest) bool { return g.Slot == slot })
}

// Without returns a roster that lacks the guests that match; r itself if none does.
func (r *Roster) Without(match func(Guest) bool) *Roster {
	if !slices.ContainsFunc(r.Guests, match) {
		return r
	}
	next := *r
	next.Guests, next.Former = nil, slices.Clone(r.Former)
	for _, g := range r.Guests {
		if !match(g) {
			next.Guests = append(next.Guests, g)
		} else if g.Port != "" {
			next.Former = slices.DeleteFunc(next.Former, func(f Former) bool { return f.Port == g.Port })
			next.Former = append(next.Former, Former{g.Port, time.Now().UTC().Truncate(time.Second)})
		}
	}
	next.Former = next.Former[max(0, len(next.Former)-model.MaxHostPorts):]
	return &next
}

// Forgetting returns a roster without the former ports that were left before a time; r itself if there are none.
func (r *Roster) Forgetting(before time.Time) *Roster {
	old := func(f Former) bool { return f.Left.Before(before) }
	if !slices.ContainsFunc(r.Former, old) {
		return r
	}
	next := *r
	next.Former = slices.DeleteFunc(slices.Clone(r.Former), old)
	return &next
}

// With returns a roster that has g, in place of any guest with its port or its
// device. Unless one guest has both, g gets a fresh slot. So does one that
// begins to migrate here, since the slot's counters tell whether it has spoken.
func (r *Roster) With(g Guest) (*Roster, error) {
	if i := slices.IndexFunc(r.Guests, func(old Guest) bool {
		return old.Port == g.Port && old.Ifindex == g.Ifindex && (g.Stage != Incoming || old.Stage == Incoming)
	}); i >= 0 {
		if g.Slot = r.Guests[i].Slot; g == r.Guests[i] {
			return r, nil
		}
		next := *r
		next.Guests = slices.Clone(r.Guests)
		next.Guests[i] = g
		return &next, nil
	}

	// A device that loses its port to another is still to be kept from the host.
	next := *r.Without(func(old Guest) bool { return old.Ifindex == g.Ifindex })
	next.Guests = slices.Clone(next.Guests)
	for i, old := range next.Guests {
		if old.Port == g.Port && old.Bridge != 0 {
			next.Guests[i].Port, next.Guests[i].Stage = "", Settled
		}
	}
	next.Guests = slices.DeleteFunc(next.Guests, func(old Guest) bool { return old.Port == g.Port && g.Port != "" })
	if len(next.Guests) >= model.MaxHostPorts {
		return nil, fmt.Errorf("this host has %d ports, which is the limit: detach one first", model.MaxHostPorts)
	}
	for taken := true; taken; {
		next.LastSlot = next.LastSlot%datapath.Slot(datapath.Slots-1) + 1
		_, taken = r.BySlot(next.LastSlot)
	}
	g.Slot = next.LastSlot
	next.Guests = append(next.Guests, g)
	slices.SortStableFunc(next.Guests, func(a, b Guest) int { return strings.Compare(string(a.Port), string(b.Port)) })
	return &next, nil
}

// Present returns a roster of the guests whose devices still exist; r itself if all do.
func (r *Roster) Present() *Roster {
	gone, done := absence()
	defer done()
	return r.Without(gone)
}

// Gone reports whether the guest's device is.
func (g Guest) Gone() bool {
	gone, done := absence()
	defer done()
	return gone(g)
}

// absence asks by ioctl, which costs a small part of what netlink takes to describe a device.
func absence() (gone func(Guest) bool, done func()) {
	fd, _ := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0) // without it, nobody is gone
	return func(g Guest) bool {
		var req unix.Ifreq
		req.SetUint32(uint32(g.Ifindex))
		err := unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &req)
		return errors.Is(err, unix.ENODEV) || err == nil && req.Name() != g.Device
	}, func() { _ = unix.Close(fd) }
}

func kernelID() (string, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer func() { _ = unix.Close(fd) }()
	namespace, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if err != nil {
		return "", fmt.Errorf("identifying the network namespace, which needs Linux 6.1 or later: %w", err)
	}
	return fmt.Sprint(strings.TrimSpace(string(boot)), "/", namespace), nil
}
