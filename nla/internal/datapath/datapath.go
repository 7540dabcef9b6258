// Package datapath owns all that weft puts into the kernel: the eBPF programs
// in bpf, their tables, and two devices. They outlive the process, and the next
// one takes them over in place.
package datapath

import (
	"errors"
	"fmt"
	"maps"
	"math/bits"

	"weft/internal/bpf"
)

// minCapacity is the size of the address tables of a small host.
const minCapacity = 4096

// lasting are the tables that an upgrade carries over. The agent can fill the others afresh.
var lasting = []string{bpfMapLearned, bpfMapLearnedCounts, bpfMapTraffic, bpfMapDrops}

// Options say where and how a datapath runs.
type Options struct {
	PinDir string
	// DataDir is noted in the kernel, where Locate finds it.
	DataDir string
	// KernelReceive leaves TCP to the kernel's VXLAN device, as on older kernels.
	KernelReceive bool
}

// A Datapath is a host's forwarding. Its SlowPath may be used at any time; the
// rest, by one goroutine at a time.
type Datapath struct {
	dir        *bpf.Dir
	dataDir    string
	stripFlags uint64
	slow       *SlowPath
	notices    ring

	objects *bpf.Objects
	tables  tables
	// roles has the devices that are known to run the current programs. It is
	// nil when the kernel must be looked at afresh.
	roles map[int]role
	// tidyFor has the devices beside which no older devices or tables are left.
	tidyFor ownDevices
}

// Open loads the programs. It changes no forwarding: that begins with Sync.
func Open(opts Options) (*Datapath, error) {
	dir, err := bpf.OpenDir(opts.PinDir)
	if err != nil {
		return nil, err
	}
	d := &Datapath{dir: dir, dataDir: opts.DataDir, slow: newSlowPath()}
	if err = d.load(minCapacity); err == nil {
		err = d.notices.open(d.objects.Maps[bpfMapNotices])
	}
	if err == nil && !opts.KernelReceive {
		d.stripFlags, err = probeStripFlags()
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Close lets go of the datapath, which goes on forwarding.
func (d *Datapath) Close() error {
	if d.objects != nil {
		d.objects.Close()
	}
	return errors.Join(d.notices.close(), d.slow.close(), d.dir.Close())
}

// SlowPath returns the way to and from the programs for single frames.
func (d *Datapath) SlowPath() *SlowPath { return d.slow }

// KernelReceives reports whether the kernel's VXLAN device strips the header from TCP.
func (d *Datapath) KernelReceives() bool { return d.stripFlags == 0 }

// MTU returns the largest packet that a slot's guest may send; 0 if it may send none.
func (d *Datapath) MTU(slot Slot) int { return int(d.tables.ports.have[uint32(slot)].Mtu) }

// load loads the programs anew, with address tables of the given capacity.
func (d *Datapath) load(capacity uint32) error {
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	spec.Maps[bpfMapPlaces].MaxEntries = capacity
	spec.Maps[bpfMapOwners].MaxEntries = capacity
	objects, err := d.dir.Load(spec, d.objects)
	if err != nil {
		return err
	}
	var t tables
	if err := t.open(objects.Maps); err != nil {
		objects.Close()
		return err
	}
	if d.objects != nil {
		d.objects.Close()
	}
	d.objects, d.tables, d.roles, d.tidyFor = objects, t, nil, ownDevices{}
	return nil
}

// grow makes room for the new entries beside the old ones, which go only afterwards.
func (d *Datapath) grow(c contents) error {
	need := uint32(2 * max(len(c.places), len(c.owners)))
	if need <= d.tables.places.m.MaxEntries() {
		return nil
	}
	return d.load(1 << bits.Len32(need-1))
}

// Sync makes the kernel forward as s says. It adds before it removes, so what
// both the old state and the new allow is never interrupted. After an error, as
// much as possible is in place, and the next call goes on from there.
func (d *Datapath) Sync(s State) error {
	want := compile(s)
	if err := d.grow(want); err != nil {
		return err
	}
	if d.roles == nil {
		if err := d.dir.Pin(d.objects, lasting...); err != nil {
			return err
		}
	}

	// A host without its tunnel device still serves what it can.
	devices, errDevices := d.makeDevices(s.View.Fabric.TunnelPort())
	settings := bpfSettings{
		StripFlags:   d.stripFlags,
		Address:      wireAddr(s.Uplink.Address),
		Uplink:       uint32(s.Uplink.Ifindex),
		TunnelDevice: uint32(devices.tunnel),
		SlowDevice:   uint32(devices.slow),
	}
	if devices.tunnel != 0 { // else the port's packets may be someone else's
		settings.TunnelPort = wirePort(s.View.Fabric.TunnelPort())
	}
	departed := d.departed(want)
	membersChanged := !maps.Equal(d.tables.networks.have, want.networks)
	if err := errors.Join(d.tables.settings.put(map[uint32]bpfSettings{0: settings}), d.tables.put(want)); err != nil {
		return err
	}

	roles := map[int]role{s.Uplink.Ifindex: uplinkRole, devices.tunnel: tunnelRole, devices.slow: slowRole}
	for _, g := range s.Guests {
		roles[g.Ifindex] = guestRole
	}
	delete(roles, 0)
	errRoles := d.assign(roles, s.Ceded)

	err := errors.Join(errDevices, errRoles, d.tables.prune(want), d.clear(departed))
	if membersChanged {
		err = errors.Join(err, d.Age())
	}
	if err == nil && devices != d.tidyFor {
		if err = errors.Join(removeTunnelDevices(devices.tunnel), d.dir.Unpin(d.objects)); err == nil {
			d.tidyFor = devices
		}
	}
	return err
}

// Intact reports whether the devices and programs are as Sync left them. If
// not, the next Sync puts them back.
func (d *Datapath) Intact() bool {
	for ifindex, r := range d.roles {
		if !d.inRole(ifindex, r) {
			d.roles = nil
			break
		}
	}
	return d.roles != nil
}

// Remove takes all of weft out of the kernel, and leaves guests' devices down.
func (d *Datapath) Remove() error {
	return errors.Join(d.slow.close(), removeAll(d.dir))
}

// Remove does as [Datapath.Remove], for a datapath that no process has open.
func Remove(pinDir string) error {
	dir, err := bpf.OpenDir(pinDir)
	if err != nil {
		return err
	}
	return errors.Join(removeAll(dir), dir.Close())
}

func removeAll(dir *bpf.Dir) error {
	attached, err := dir.Devices()
	for _, ifindex := range attached {
		err = errors.Join(err, release(dir, ifindex))
	}
	if err = errors.Join(err, removeTunnelDevices(0), removeSlowDevice(), dir.Remove()); err != nil {
		return fmt.Errorf("removing the datapath: %w", err)
	}
	return nil
}
