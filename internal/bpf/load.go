package bpf

import (
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
)

const mapPrefix = "weft-map-"

// Objects are loaded programs, and the maps that they use.
type Objects struct {
	*ebpf.Collection
	maps map[string]*ebpf.MapSpec
	pins map[string]string // each pin's map, by name
}

// Load loads a collection. It takes over each map that has the same name, size
// and layout and is pinned, or among those of loaded, which may be nil. The
// others start empty, beside the maps that running programs use: call Pin, fill
// them, attach the new programs, and then call Unpin.
func (d *Dir) Load(spec *ebpf.CollectionSpec, loaded *Objects) (*Objects, error) {
	pinned := map[string]*ebpf.Map{}
	defer func() {
		for _, m := range pinned {
			_ = m.Close() // the collection has its own handles
		}
	}()
	names := map[string]string{}
	for name, m := range spec.Maps {
		if m.Contents != nil || m.Name[0] == '.' {
			continue // a program's own constants and variables
		}
		names[name] = pinName(name, m)
		old, err := d.existing(names[name], loaded)
		if err == nil {
			pinned[name] = old
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("opening the pinned table %s: %w", name, err)
		}
	}

	coll, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: pinned})
	if err != nil {
		return nil, explain(err)
	}
	objects := &Objects{Collection: coll, maps: spec.Maps, pins: map[string]string{}}
	for name, pin := range names {
		objects.pins[pin] = name
	}
	return objects, nil
}

func (d *Dir) existing(pin string, loaded *Objects) (*ebpf.Map, error) {
	if loaded != nil && loaded.pins[pin] != "" {
		return loaded.Maps[loaded.pins[pin]].Clone()
	}
	return ebpf.LoadPinnedMap(d.file(pin), nil)
}

// Pinned reports whether one of the objects' maps is.
func (d *Dir) Pinned(objects *Objects, name string) bool {
	for pin, of := range objects.pins {
		if of == name {
			_, err := os.Stat(d.file(pin))
			return err == nil
		}
	}
	return false
}

// Pin pins those of the objects' maps that are not pinned. The lasting ones,
// which only the programs write, first get the entries of their predecessors.
func (d *Dir) Pin(objects *Objects, lasting ...string) error {
	for pin, name := range objects.pins {
		if d.Pinned(objects, name) {
			continue
		}
		// A handle remembers having been pinned, even if the pin is gone.
		fresh, err := objects.Maps[name].Clone()
		if err != nil {
			return err
		}
		if slices.Contains(lasting, name) {
			err = d.inherit(fresh, pin, layoutOf(objects.maps[name]))
		}
		if err == nil {
			err = d.pin(fresh, pin)
		}
		if err := errors.Join(err, fresh.Close()); err != nil {
			return fmt.Errorf("pinning %s: %w", pin, err)
		}
	}
	return nil
}

// Unpin unpins every map but those of keep.
func (d *Dir) Unpin(keep ...*Objects) error {
	names, err := d.pins(mapPrefix)
	for _, name := range names {
		if !slices.ContainsFunc(keep, func(o *Objects) bool { return o.pins[strings.TrimSuffix(name, layoutSuffix)] != "" }) {
			err = errors.Join(err, os.Remove(d.file(name)))
		}
	}
	return err
}

// pinName gives a map a new name whenever its format changes. The kernel
// compares only sizes, and would let a program misread an older table.
func pinName(name string, m *ebpf.MapSpec) string {
	h := fnv.New32a()
	_, _ = fmt.Fprint(h, uint32(m.Type), m.KeySize, m.ValueSize, m.MaxEntries, m.Flags, layoutOf(m))
	return fmt.Sprintf("%s%s-%08x", mapPrefix, name, h.Sum32())
}
