package rig

import (
	"path/filepath"
	"testing"

	"github.com/cilium/ebpf"

	"weft/encap"
)

// table opens one of the host's kernel tables, for the caller to close.
func (h *Host) table(t testing.TB, name string) *ebpf.Map {
	t.Helper()
	pins, err := filepath.Glob(filepath.Join(h.PinDir(), "weft-map-"+name+"-*"))
	if err != nil || len(pins) != 1 {
		t.Fatalf("for %s, %s has the tables %q: %v", name, h.Name, pins, err)
	}
	m, err := ebpf.LoadPinnedMap(pins[0], nil)
	Check(t, err)
	return m
}

// Table returns the entries of one of the host's kernel tables, as their bytes.
func (h *Host) Table(t testing.TB, name string) map[string]string {
	t.Helper()
	m := h.table(t, name)
	defer m.Close()
	table := map[string]string{}
	var key, value []byte
	entries := m.Iterate()
	for entries.Next(&key, &value) {
		table[string(key)] = string(value)
	}
	Check(t, entries.Err())
	return table
}

// Placed returns the MACs of the ports that the host's kernel knows.
func (h *Host) Placed(t testing.TB) (macs []encap.MAC) {
	t.Helper()
	const vniLen = 4
	for key := range h.Table(t, "places") {
		macs = append(macs, encap.MAC([]byte(key)[vniLen:]))
	}
	return macs
}
