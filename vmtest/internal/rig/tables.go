package rig

import (
	"path/filepath"
	"testing"

	"github.com/cilium/ebpf"

	"weft/encap"
)

// Table returns the entries of one of the host's kernel tables, as their bytes.
func (h *Host) Table(t testing.TB, name string) map[string]string {
	t.Helper()
	places := h.table(t, "places")
	const vniLen = 4
	for key := range h.Table(t, "places") {
		macs = append(macs, encap.MAC([]byte(key)[vniLen:]))
	}
	return macs
}
