package rig

import (
	"encoding/binary"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
)

// Switch returns the daemon of one of weft's switches.
func (c *Cluster) Switch(t testing.TB, name string) *Daemon {
	t.Helper()
	i := slices.IndexFunc(c.Switches, func(d *Daemon) bool { return d.Node.Name == name })
	if i < 0 {
		t.Fatalf("the cluster has no switch %s that weft runs", name)
	}
	return c.Switches[i]
}

// Tables returns, by name, the values other than zero in each table that the daemon has pinned.
func (d *Daemon) Tables(t testing.TB) map[string][][]byte {
	t.Helper()
	prefix := filepath.Join(d.Node.PinDir(), "weft-map-")
	pins, err := filepath.Glob(prefix + "*-????????")
	Check(t, err)
	tables := map[string][][]byte{}
	for _, pin := range pins {
		m, err := ebpf.LoadPinnedMap(pin, nil)
		Check(t, err)
		name := pin[len(prefix):strings.LastIndexByte(pin, '-')]
		var key, value []byte
		entries := m.Iterate()
		for entries.Next(&key, &value) {
			if slices.Max(value) != 0 {
				tables[name] = append(tables[name], slices.Clone(value))
			}
		}
		Check(t, entries.Err())
		Check(t, m.Close())
	}
	return tables
}

// Dropped counts the frames that a switch has dropped, for whatever reason.
func (d *Daemon) Dropped(t testing.TB) (total uint64) {
	t.Helper()
	for _, counts := range d.Tables(t)["drops"] {
		for count := range slices.Chunk(counts, 8) {
			total += binary.NativeEndian.Uint64(count)
		}
	}
	return total
}
