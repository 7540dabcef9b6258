package bpf

import (
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

const mapPrefix = "weft-map-"

// Objects are loaded programs, and the maps that they use.
type Objects struct {
	*ebpf.Collection
	pins map[string]*ebpf.Map // by the name of the pin
}

// Load loads a collection. It takes over each pinned map that has the same
// name, size and layout. The others start empty, beside the maps that running
// programs use: fill them, attach the new programs, and then call Unpin.
func (d *Dir) Load(spec *ebpf.CollectionSpec) (*Objects, error) {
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
		old, err := ebpf.LoadPinnedMap(d.file(names[name]), nil)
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
	objects := &Objects{Collection: coll, pins: map[string]*ebpf.Map{}}
	for name, pin := range names {
		objects.pins[pin] = coll.Maps[name]
	}
	return objects, nil
}

// Pin pins those of the objects' maps that are not pinned.
func (d *Dir) Pin(objects *Objects) error {
	for name, m := range objects.pins {
		if _, err := os.Stat(d.file(name)); err == nil {
			continue
		}
		// A handle remembers having been pinned, even if the pin is gone.
		fresh, err := m.Clone()
		if err != nil {
			return err
		}
		if err := errors.Join(d.pin(fresh, name), fresh.Close()); err != nil {
			return fmt.Errorf("pinning %s: %w", name, err)
		}
	}
	return nil
}

// Unpin unpins every map but those of keep, which may be nil.
func (d *Dir) Unpin(keep *Objects) error {
	names, err := d.pins(mapPrefix)
	for _, name := range names {
		if keep == nil || keep.pins[name] == nil {
			err = errors.Join(err, os.Remove(d.file(name)))
		}
	}
	return err
}

// pinName gives a map a new name whenever its format changes. The kernel
// compares only sizes, and would let a program misread an older table.
func pinName(name string, m *ebpf.MapSpec) string {
	h := fnv.New32a()
	_, _ = fmt.Fprint(h, uint32(m.Type), m.KeySize, m.ValueSize, m.MaxEntries, m.Flags)
	describe(h, m.Key)
	describe(h, m.Value)
	return fmt.Sprintf("%s%s-%08x", mapPrefix, name, h.Sum32())
}

func describe(w io.Writer, t btf.Type) {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		for _, m := range t.Members {
			_, _ = fmt.Fprintf(w, "{%s@%d", m.Name, m.Offset)
			describe(w, m.Type)
		}
	case *btf.Array:
		_, _ = fmt.Fprintf(w, "[%d]", t.Nelems)
		describe(w, t.Type)
	case *btf.Int:
		_, _ = fmt.Fprintf(w, ":%d", t.Size)
	}
}
