package bpf

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// A lasting map's layout is pinned beside it, as JSON in a map of one entry.
// The kernel knows it too, but tells only those with CAP_SYS_ADMIN.
const layoutSuffix = "-layout"

// inherit gives a map that is not yet pinned the entries of those that have its
// name but another format, and pins its layout for its own successor.
func (d *Dir) inherit(m *ebpf.Map, pin string, l layout) error {
	family, err := d.pins(pin[:strings.LastIndexByte(pin, '-')+1])
	if err != nil {
		return err
	}
	for _, name := range family {
		if older, ok := strings.CutSuffix(name, layoutSuffix); ok && older != pin {
			// A crash may have left a layout without its map.
			if err := ignoreMissing(d.carry(m, l, older)); err != nil {
				return fmt.Errorf("carrying %s over: %w", older, err)
			}
		}
	}
	return d.pinLayout(pin, l)
}

func (d *Dir) carry(to *ebpf.Map, l layout, pin string) error {
	old, err := d.pinnedLayout(pin)
	if err != nil {
		return err
	}
	from, err := ebpf.LoadPinnedMap(d.file(pin), nil)
	if err != nil {
		return err
	}
	defer from.Close()
	if perCPU(from) != perCPU(to) {
		return nil
	}

	var key []byte
	values := make([][]byte, 1)
	next := func(it *ebpf.MapIterator) bool { return it.Next(&key, &values[0]) }
	put := func(key []byte) error { return to.Put(key, values[0]) }
	if perCPU(to) {
		values = make([][]byte, ebpf.MustPossibleCPU())
		next = func(it *ebpf.MapIterator) bool { return it.Next(&key, values) }
		put = func(key []byte) error { return to.Put(key, values) }
	}
	entries := from.Iterate()
	for next(entries) {
		for i, value := range values {
			values[i] = l.Value.convert(to.ValueSize(), old.Value, value)
		}
		// A table that has shrunk keeps what fits.
		if err := put(l.Key.convert(to.KeySize(), old.Key, key)); err != nil && !errors.Is(err, unix.E2BIG) {
			return err
		}
	}
	if errors.Is(entries.Err(), ebpf.ErrIterationAborted) {
		return nil // the programs replace entries faster than they can be read
	}
	return entries.Err()
}

func perCPU(m *ebpf.Map) bool {
	return m.Type() == ebpf.PerCPUArray || m.Type() == ebpf.PerCPUHash || m.Type() == ebpf.LRUCPUHash
}

func (d *Dir) pinLayout(pin string, l layout) error {
	text, err := json.Marshal(l)
	if err != nil {
		return err
	}
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "layout", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(text)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: text}},
	})
	if err != nil {
		return err
	}
	defer m.Close()
	return errors.Join(ignoreMissing(os.Remove(d.file(pin+layoutSuffix))), d.pin(m, pin+layoutSuffix))
}

// pinnedLayout takes one that it can't read, as after a downgrade, for missing.
func (d *Dir) pinnedLayout(pin string) (l layout, err error) {
	m, err := ebpf.LoadPinnedMap(d.file(pin+layoutSuffix), nil)
	if err != nil {
		return l, err
	}
	defer m.Close()
	text, err := m.LookupBytes(uint32(0))
	if err == nil && (json.Unmarshal(text, &l) != nil || l.Version != layoutVersion) {
		err = fs.ErrNotExist
	}
	return l, err
}
