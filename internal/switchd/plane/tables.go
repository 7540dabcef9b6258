package plane

import (
	"fmt"
	"maps"

	"github.com/cilium/ebpf"
)

// Tables are the maps of one eBPF object.
type Tables struct {
	maps map[string]*ebpf.Map
	// mirrors has a mirror, of its own types, for each map that has been written.
	mirrors map[string]interface{ size() int }
}

// A mirror is what a map holds.
type mirror[K, V comparable] map[K]V

func (have mirror[K, V]) size() int { return len(have) }

func newTables(all map[string]*ebpf.Map) *Tables {
	return &Tables{all, map[string]interface{ size() int }{}}
}

// Sync makes a map hold just the wanted entries. It writes only what differs, and
// adds before it removes. In an array, a zero value stands for no entry.
func Sync[K, V comparable](t *Tables, name string, want map[K]V) error {
	have, err := mirrorOf[K, V](t, name)
	if err != nil {
		return err
	}
	if err := have.sync(t.maps[name], want); err != nil {
		return fmt.Errorf("writing the %s table: %w", name, err)
	}
	return nil
}

// Read returns a map's entries. It takes the same types as [Sync].
func Read[K, V comparable](t *Tables, name string) (map[K]V, error) {
	have, err := mirrorOf[K, V](t, name)
	return maps.Clone(have), err
}

func mirrorOf[K, V comparable](t *Tables, name string) (mirror[K, V], error) {
	if have, ok := t.mirrors[name].(mirror[K, V]); ok {
		return have, nil
	}
	m := t.maps[name]
	if m == nil {
		return nil, fmt.Errorf("there is no table %s", name)
	}
	var key K
	var value, zero V
	have, entries := mirror[K, V]{}, m.Iterate()
	for entries.Next(&key, &value) {
		if m.Type() != ebpf.Array || value != zero {
			have[key] = value
		}
	}
	if err := entries.Err(); err != nil {
		return nil, fmt.Errorf("reading the %s table: %w", name, err)
	}
	t.mirrors[name] = have
	return have, nil
}

func (have mirror[K, V]) sync(m *ebpf.Map, want map[K]V) error {
	for key, value := range want {
		if old, ok := have[key]; ok && old == value {
			continue
		}
		if err := m.Put(&key, &value); err != nil {
			return err
		}
		have[key] = value
	}
	for key := range have {
		if _, ok := want[key]; ok {
			continue
		}
		var err error
		if m.Type() == ebpf.Array {
			err = m.Put(&key, new(V))
		} else {
			err = m.Delete(&key)
		}
		if err != nil {
			return err
		}
		delete(have, key)
	}
	return nil
}

// count adds how many entries each table has that has been written.
func (t *Tables) count(entries map[string]int) {
	for name, m := range t.mirrors {
		entries[name] = m.size()
	}
}
