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
}

// A Guest is a device that was attached to a port.
type Guest struct {
	Port    model.PortName `json:"port"`
	Device  string         `json:"device"`
	Ifindex int            `json:"ifindex"`
	Slot    datapath.Slot  `json:"slot"`
}

// Load reads a roster. It is empty if there is none from this boot.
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
	case r.Version < 1 || len(r.Guests) > model.MaxHostPorts || slices.ContainsFunc(r.Guests, Guest.invalid) || r.sharesSlot():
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
	return r.find(func(g Guest) bool { return g.Port == port })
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
	next.Guests = slices.DeleteFunc(slices.Clone(r.Guests), match)
	return &next
}

// With returns a roster that has g, in a fresh slot, in place of any guest with its port or device.
func (r *Roster) With(g Guest) (*Roster, error) {
	next := *r.Without(func(old Guest) bool { return old.Port == g.Port || old.Ifindex == g.Ifindex })
	if len(next.Guests) >= model.MaxHostPorts {
		return nil, fmt.Errorf("this host has %d ports, which is the limit: detach one first", model.MaxHostPorts)
	}
	for taken := true; taken; {
		next.LastSlot = next.LastSlot%datapath.Slot(datapath.Slots-1) + 1
		_, taken = r.BySlot(next.LastSlot)
	}
	g.Slot = next.LastSlot
	next.Guests = append(slices.Clone(next.Guests), g)
	slices.SortFunc(next.Guests, func(a, b Guest) int { return strings.Compare(string(a.Port), string(b.Port)) })
	return &next, nil
}

// Present returns a roster of the guests whose devices still exist; r itself if all do.
func (r *Roster) Present() *Roster {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return r
	}
	defer func() { _ = unix.Close(fd) }()
	// An ioctl costs a small part of what netlink takes to describe a device.
	return r.Without(func(g Guest) bool {
		var req unix.Ifreq
		req.SetUint32(uint32(g.Ifindex))
		err := unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &req)
		return errors.Is(err, unix.ENODEV) || err == nil && req.Name() != g.Device
	})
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
