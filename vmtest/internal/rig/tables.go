package rig

import (
	"path/filepath"
	"testing"

	"github.com/cilium/ebpf"

	"weft/encap"
)

// Placed returns the MACs of the ports that the host's kernel knows.
func (h *Host) Placed(t testing.TB) (macs []encap.MAC) {
	t.Helper()
	pins, err := filepath.Glob(filepath.Join(h.PinDir(), "weft-map-places-*"))
	if err != nil || len(pins) != 1 {
		t.Fatalf("%s has the tables %q: %v", h.Name, pins, err)
	}
	places, err := ebpf.LoadPinnedMap(pins[0], nil)
	Check(t, err)
	defer places.Close()
	const vniLen = 4
	var key, value []byte
	entries := places.Iterate()
	for entries.Next(&key, &value) {
		macs = append(macs, encap.MAC(key[vniLen:]))
	}
	Check(t, entries.Err())
	return macs
}
