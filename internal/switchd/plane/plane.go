// Package plane is a switch's eBPF. It has what all modes share: the ports,
// keepalives, and an edge's care of its hosts. A [Driver] brings the rest.
// All of it is pinned, and goes on forwarding with no daemon.
package plane

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"weft/internal/bpf"
	"weft/internal/switchd/protocol"
)

// Mark lets a socket's frames out of a port.
const Mark = 0x77656610

// A Plane is the kernel's half of one switch. Only Drops may be called beside its other methods.
type Plane struct {
	dir      *bpf.Dir
	objects  *bpf.Objects
	tables   *Tables
	echoes   *ebpf.Memory
	attached map[int]bool // by ifindex; false if the programs there are a predecessor's

	mode       *mode
	addressing Addressing
}

type mode struct {
	driver    Driver
	objects   *bpf.Objects
	tables    *Tables
	installed bool
}

// Open loads the shared programs, and takes over what is pinned in a directory.
func Open(pinDir string) (_ *Plane, err error) {
	p := &Plane{attached: map[int]bool{}}
	if p.dir, err = openDir(pinDir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if p.objects, err = p.dir.Load(spec, nil); err != nil {
		return nil, err
	}
	if err := p.dir.Pin(p.objects, bpfMapDrops, bpfMapHostMacs, bpfMapAddressing); err != nil {
		return nil, err
	}
	p.tables = newTables(p.objects.Maps)
	if p.echoes, err = p.objects.Maps[bpfMapEchoes].Memory(); err != nil {
		return nil, err
	}
	devices, err := p.dir.Devices()
	for _, ifindex := range devices {
		p.attached[ifindex] = false
	}
	return p, err
}

func openDir(path string) (*bpf.Dir, error) {
	dir, err := bpf.OpenDir(path)
	if err == nil {
		dir.Owner = bpf.Switch
	}
	return dir, err
}

// Close leaves the kernel forwarding.
func (p *Plane) Close() error {
	p.forgetMode()
	if p.objects != nil {
		p.objects.Close()
	}
	return p.dir.Close()
}

// Remove takes out of the kernel what a switch has pinned, and returns the devices that were its ports.
func Remove(pinDir string) ([]int, error) {
	dir, err := openDir(pinDir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	devices, err := dir.Devices()
	return devices, errors.Join(err, dir.Remove())
}

// Devices returns the indexes of the devices that have the programs, a predecessor's too.
func (p *Plane) Devices() []int { return slices.Sorted(maps.Keys(p.attached)) }

// SetView writes the switch's place and ports. Devices has each port's ifindex,
// by its number; those devices get the programs, and all others lose them.
func (p *Plane) SetView(view protocol.View, devices map[uint8]int) error {
	place := bpfPlace{Level: int8(view.Level), Root: view.Root, Pod: view.Pod, Position: view.Position}
	ports, numbers := map[uint32]bpfPort{}, map[uint32]uint32{}
	sides := map[protocol.Side]*bpfPortSet{protocol.Host: &place.Hosts, protocol.Down: &place.Down, protocol.Up: &place.Up}
	for _, port := range view.Ports {
		entry := bpfPort{Ifindex: uint32(devices[port.Number]), Side: uint8(port.Side)}
		if side := sides[port.Side]; side != nil {
			(*protocol.PortSet)(&side.Words).Add(port.Number)
			if port.Alive && entry.Ifindex != 0 {
				entry.Alive = 1
				(*protocol.PortSet)(&place.Alive.Words).Add(port.Number)
			}
		}
		if entry.Ifindex != 0 {
			ports[uint32(port.Number)], numbers[entry.Ifindex] = entry, uint32(port.Number)
			place.LastPort = max(place.LastPort, uint32(port.Number))
		}
	}
	return errors.Join(
		Sync(p.tables, bpfMapPorts, ports),
		Sync(p.tables, bpfMapPlace, map[uint32]bpfPlace{0: place}),
		Sync(p.tables, bpfMapNumbers, numbers),
		p.attach(numbers),
	)
}

func (p *Plane) attach(numbers map[uint32]uint32) (err error) {
	for ifindex := range p.attached {
		if numbers[uint32(ifindex)] == 0 {
			err = errors.Join(err, p.dir.Detach(ifindex))
			delete(p.attached, ifindex)
		}
	}
	for device, number := range numbers {
		if ifindex := int(device); !p.attached[ifindex] {
			failed := errors.Join(
				p.dir.Attach(ifindex, bpf.Egress, p.objects.Programs[bpfProgToPort]),
				p.dir.Attach(ifindex, bpf.Ingress, p.objects.Programs[bpfProgFromPort]),
			)
			if p.attached[ifindex] = failed == nil; failed != nil {
				err = errors.Join(err, fmt.Errorf("attaching to port %d: %w", number, failed))
			}
		}
	}
	return err
}

// Forwarding reports whether a mode's program is in place, be it a predecessor's.
func (p *Plane) Forwarding() bool {
	var id ebpf.ProgramID
	return p.objects.Maps[bpfMapMode].Lookup(uint32(0), &id) == nil
}

// Prepare loads a driver's object, which takes some milliseconds, and does not yet use it.
func (p *Plane) Prepare(d Driver) error {
	if p.mode != nil && p.mode.driver == d {
		return nil
	}
	spec, err := d.Object()
	if err != nil {
		return err
	}
	objects, err := p.dir.Load(spec, p.objects)
	if err != nil {
		return err
	}
	p.forgetMode()
	p.mode = &mode{driver: d, objects: objects, tables: newTables(objects.Maps)}
	if heir, ok := d.(Heir); ok {
		return heir.Inherit(p.mode.tables)
	}
	return nil
}

// Drive has the kernel forward by what a driver now knows. The first call for a
// driver puts its program in the place of any other, once its tables are filled.
func (p *Plane) Drive(d Driver) error {
	if err := p.Prepare(d); err != nil {
		return err
	}
	if err := d.Write(p.mode.tables); err != nil {
		return err
	}
	if a := d.Addressing(); a != p.addressing {
		entry := bpfAddressing{Range: a.Range.MAC[0], Mask: a.Range.Mask[0], Prefix: a.Prefix, Labelled: a.Labelled}
		if err := Sync(p.tables, bpfMapAddressing, map[uint32]bpfAddressing{0: entry}); err != nil {
			return err
		}
		p.addressing = a
	}
	if p.mode.installed {
		return nil
	}
	if err := p.dir.Pin(p.mode.objects); err != nil {
		return err
	}
	if err := p.objects.Maps[bpfMapMode].Put(uint32(0), p.mode.objects.Programs["forward"]); err != nil {
		return fmt.Errorf("installing the mode's program: %w", err)
	}
	p.mode.installed = true
	return p.dir.Unpin(p.objects, p.mode.objects)
}

// Halt ends all forwarding. Keepalives and messages still pass.
func (p *Plane) Halt() error {
	p.forgetMode()
	if err := p.objects.Maps[bpfMapMode].Delete(uint32(0)); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return p.dir.Unpin(p.objects)
}

func (p *Plane) forgetMode() {
	if p.mode != nil {
		p.mode.objects.Close()
		p.mode = nil
	}
}
