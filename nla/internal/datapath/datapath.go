// Package datapath owns all that weft puts into the kernel: the eBPF programs
// in bpf, their tables, and a few devices. They outlive the process, and the next
// one takes them over in place.
package datapath

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"weft/internal/bpf"
	"weft/internal/model"
	"weft/lmac"
	"weft/nla/internal/outside"
)

// A capacity is the size of the tables that grow with what a host follows.
type capacity struct{ addresses, hosts, connections uint32 }

// least is that of a small host.
var least = capacity{addresses: 4096, hosts: 64, connections: 4 * model.MaxConnections}

// lasting are the tables that an upgrade carries over. The agent can fill the others afresh.
var lasting = []string{bpfMapLearned, bpfMapLearnedCounts, bpfMapTraffic, bpfMapDrops, bpfMapConnections, bpfMapLoads, bpfMapNeighbours, bpfMapJoiners}

// Options say where and how a datapath runs.
type Options struct {
	PinDir string
	// DataDir is noted in the kernel, where Locate finds it.
	DataDir string
	// KernelReceive leaves TCP to the kernel's VXLAN device, as on older kernels.
	KernelReceive bool
}

// A Datapath is a host's forwarding. Its SlowPath, Steering, Connections, Tracer and
// DropReports may be used at any time; the rest, by one goroutine at a time.
type Datapath struct {
	dir         *bpf.Dir
	dataDir     string
	stripFlags  uint64
	slow        *SlowPath
	notices     ring
	steering    *Steering
	connections Connections
	tracer      Tracer
	reports     DropReports

	objects   *bpf.Objects
	tables    tables
	shaper    shaper
	policies  policies
	exits     *outside.State
	audiences []Audience
	// roles has the devices that are known to run the current programs. It is
	// nil when the kernel must be looked at afresh.
	roles    map[int]role
	troubles map[int]error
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
	d.steering = &Steering{slow: d.slow}
	if err = d.load(least); err == nil {
		err = errors.Join(d.notices.open(d.objects.Maps[bpfMapNotices]), d.slow.use(d.objects.Maps), d.reports.open(d.objects.Maps))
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
	d.tracer.use(nil)
	if d.connections.close(); d.objects != nil {
		d.objects.Close()
	}
	return errors.Join(d.notices.close(), d.reports.close(), d.steering.close(), d.slow.close(), d.slow.neighbours.Close(), d.slow.joiners.Close(), d.dir.Close())
}

// SlowPath returns the way to and from the programs for single frames.
func (d *Datapath) SlowPath() *SlowPath { return d.slow }

// Steering returns the way to watch and steer the flows to each host.
func (d *Datapath) Steering() *Steering { return d.steering }

// KernelReceives reports whether the kernel's VXLAN device strips the header from TCP.
func (d *Datapath) KernelReceives() bool { return d.stripFlags == 0 }

// Connections returns the connections of the ports that have security groups or a way outside.
func (d *Datapath) Connections() *Connections { return &d.connections }

// Tracer returns the way to try frames out.
func (d *Datapath) Tracer() *Tracer { return &d.tracer }

// DropReports returns the way to see frames as they are dropped.
func (d *Datapath) DropReports() *DropReports { return &d.reports }

// load loads the programs anew, with tables of the given capacity.
func (d *Datapath) load(c capacity) error {
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	for _, name := range []string{bpfMapPlaces, bpfMapOwners, bpfMapNetworks, bpfMapAudiences, bpfMapMappings, bpfMapEntrances, bpfMapNumbers, bpfMapStations} {
		spec.Maps[name].MaxEntries = c.addresses
	}
	spec.Maps[bpfMapConnections].MaxEntries = c.connections
	spec.Maps[bpfMapRoutes].MaxEntries = c.hosts
	spec.Maps[bpfMapSteering].MaxEntries = c.hosts
	objects, err := d.dir.Load(spec, d.objects)
	if err != nil {
		return err
	}
	var t tables
	if err := errors.Join(t.open(objects.Maps), d.steering.open(objects.Maps[bpfMapSteering], d.dir.Pinned(objects, bpfMapSteering))); err != nil {
		objects.Close()
		return err
	}
	d.tracer.use(objects.Maps)
	if d.connections.use(objects.Maps); d.objects != nil {
		d.objects.Close()
	}
	d.objects, d.tables, d.roles, d.tidyFor = objects, t, nil, ownDevices{}
	return nil
}

// addressesPerHost is the least room for each of the cluster's hosts.
const addressesPerHost = 16

// grow makes room for the new entries beside the old ones, which go only
// afterwards. That takes long, so it is done when hosts join, if it can be
// foreseen, and not while a guest or a packet waits.
func (d *Datapath) grow(c program) error {
	have := capacity{d.tables.places.m.MaxEntries(), d.tables.routes.m.MaxEntries(), d.objects.Maps[bpfMapConnections].MaxEntries()}
	need := have
	for need.addresses < uint32(2*max(len(c.places), len(c.owners), len(c.networks), len(c.audiences), len(c.mappings), len(c.numbers), len(c.stations), addressesPerHost*len(c.hosts))) {
		need.addresses *= 2
	}
	for need.connections < uint32(min(len(c.tracked)*model.MaxConnections, mostConnections)) {
		need.connections *= 4
	}
	for id := range c.hosts {
		for need.hosts <= id {
			need.hosts = min(2*need.hosts, uint32(bpfLimitHOST_IDS))
		}
	}
	if need == have {
		return nil
	}
	return d.load(need)
}

// Sync makes the kernel forward as s says. It adds before it removes, so what
// both the old state and the new allow is never interrupted. After an error, as
// much as possible is in place, and the next call goes on from there.
func (d *Datapath) Sync(s State) error {
	want := compile(s, d.policies)
	d.policies, d.audiences = want.policies, slices.Collect(maps.Keys(want.wished))
	if err := d.grow(want); err != nil {
		return err
	}
	if d.roles == nil {
		if err := d.dir.Pin(d.objects, lasting...); err != nil {
			return err
		}
	}

	// A host without its tunnel device still serves what it can.
	devices, errDevices := d.makeDevices(s, want)
	errDevices = errors.Join(errDevices, d.accept(s), d.shaper.put(devices.shape.near, want.queues))
	roles := map[int]role{devices.split.far: splitRole, devices.shape.far: shapeRole, devices.outside.near: outsideRole, devices.outside.far: outsideEndRole}
	delete(roles, 0)
	// Packets must not reach a veth before its program does.
	for ifindex, r := range roles {
		if d.roles[ifindex] != r && !d.inRole(ifindex, r) {
			errDevices = errors.Join(errDevices, d.attach(ifindex, r))
		}
	}
	maps.Copy(roles, map[int]role{s.Uplink.Ifindex: uplinkRole, s.Second.Ifindex: uplinkRole, devices.tunnel: tunnelRole, devices.slow: slowRole})
	settings := d.settings(s, devices)
	departed := d.departed(want.contents)
	membersChanged := !maps.Equal(d.tables.networks.have, want.networks)
	if err := errors.Join(d.tables.settings.put(map[uint32]bpfSettings{0: settings}), d.tables.put(want.contents)); err != nil {
		return err
	}
	d.connections.track(want.tracked)
	d.exits = &outside.State{Ifindex: devices.outside.near, Exits: want.exits, Pools: s.View.Pools}

	for _, g := range s.Guests {
		roles[g.Ifindex] = guestRole
	}
	for _, segment := range s.Segments {
		roles[segment.Ifindex] = segmentRole
	}
	delete(roles, 0)
	errRoles := d.assign(roles, s.Ceded)

	err := errors.Join(errDevices, errRoles, d.connections.catchUp(), d.tables.prune(want.contents), d.shaper.prune(want.queues), d.clear(departed))
	if membersChanged {
		err = errors.Join(err, d.Age())
	}
	if err == nil && devices != d.tidyFor {
		if err = errors.Join(removeOtherDevices(devices), d.dir.Unpin(d.objects)); err == nil {
			d.tidyFor = devices
		}
	}
	return err
}

func (d *Datapath) settings(s State, devices ownDevices) bpfSettings {
	settings := bpfSettings{
		StripFlags:    d.stripFlags,
		Addresses:     [...]uint32{wireAddr(s.Uplink.Address), wireAddr(cmp.Or(s.Second.Address, s.Uplink.Address))},
		Uplink:        uint32(cmp.Or(s.Uplink.Ifindex, s.Second.Ifindex)),
		TunnelDevice:  uint32(devices.tunnel),
		SlowDevice:    uint32(devices.slow),
		SplitDevice:   uint32(devices.split.near),
		OutsideDevice: uint32(devices.outside.near),
		ShapeDevice:   uint32(devices.shape.near),
		ClusterPort:   wirePort(s.View.Fabric.TunnelPort()),
	}
	if devices.tunnel != 0 { // else the port's packets may be someone else's
		settings.TunnelPort = settings.ClusterPort
	}
	if s.Inbound.AnyMAC {
		settings.AnyMac = 1
	}
	if s.View.Fabric.NumbersPorts() {
		settings.Rewrites = 1
	}
	if s.turns() {
		settings.Turns = 1
	}
	if f := s.View.Fabric; f.Discover && f.Mode == model.ModeLESS {
		settings.Reroutes = 1
	}
	if s.View.Fabric.Replicates() {
		settings.TreeAddress = wireAddr(lmac.TreeAddress)
	}
	if p := s.Inbound.Prefix; p.IsValid() {
		settings.Inbound, settings.InboundMask = wireAddr(p.Addr()), binary.NativeEndian.Uint32(net.CIDRMask(p.Bits(), 32))
		settings.InboundMac.Bytes = s.Inbound.MAC
	}
	return settings
}

// Intact reports whether the devices and programs are as Sync left them. If
// not, the next Sync puts them back.
func (d *Datapath) Intact() bool {
	for ifindex, r := range d.roles {
		if r == (role{}) || !d.inRole(ifindex, r) || r == uplinkRole && !d.accepts(ifindex) {
			d.roles = nil
			break
		}
	}
	return d.roles != nil
}

// Remove takes all of weft out of the kernel, and leaves guests' devices down.
func (d *Datapath) Remove() error {
	attached, _ := d.dir.Devices() // removeAll reports the errors
	for _, ifindex := range attached {
		if d.refuse(ifindex); d.isSegment(ifindex) {
			_ = closeSegment(d.dir, ifindex)
		}
	}
	return errors.Join(d.slow.close(), removeAll(d.dir))
}

// Remove does as [Datapath.Remove], for a datapath that no process has open.
func Remove(pinDir string) error {
	if d, err := Open(Options{PinDir: pinDir}); err == nil {
		return errors.Join(d.Remove(), d.Close())
	}
	// Most of it can be removed even where the programs don't load.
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
	if err = errors.Join(err, removeOtherDevices(ownDevices{}), dir.Remove()); err != nil {
		return fmt.Errorf("removing the datapath: %w", err)
	}
	return nil
}
