package bpf

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"weft/internal/nstest"
)

// The second version has another order, a wider field, a new one, and one less.
type (
	entryV1 struct {
		Count   uint32
		Balance int16
		Dropped uint16
	}
	entryV2 struct {
		Balance      int64
		Added, Count uint32
	}
)

var (
	layoutV1 = &btf.Struct{Size: 8, Members: []btf.Member{
		{Name: "count", Type: u32},
		{Name: "balance", Type: &btf.Int{Name: "s16", Size: 2, Encoding: btf.Signed}, Offset: 32},
		{Name: "dropped", Type: &btf.Int{Name: "u16", Size: 2}, Offset: 48},
	}}
	layoutV2 = &btf.Struct{Size: 16, Members: []btf.Member{
		{Name: "balance", Type: &btf.Int{Name: "s64", Size: 8, Encoding: btf.Signed}},
		{Name: "added", Type: u32, Offset: 64},
		{Name: "count", Type: u32, Offset: 96},
	}}
)

// upgrade takes a directory over with a table, as a new release would.
func upgrade(t *testing.T, path string, kind ebpf.MapType, value *btf.Struct, entries uint32) *ebpf.Map {
	t.Helper()
	d, err := OpenDir(path)
	nstest.Check(t, err)
	defer d.Close()
	objects, err := d.Load(&ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{
		"table": {Name: "table", Type: kind, KeySize: 4, ValueSize: value.Size, MaxEntries: entries, Key: u32, Value: value},
	}}, nil)
	nstest.Check(t, err)
	t.Cleanup(objects.Close)
	nstest.Check(t, d.Pin(objects, "table"))
	nstest.Check(t, d.Unpin(objects))
	if pins, _ := d.pins(""); len(pins) != 2 {
		t.Fatalf("the pins are %v, want a table and its layout", pins)
	}
	return objects.Maps["table"]
}

func TestEntriesOutlastAChangeOfLayout(t *testing.T) {
	for _, kind := range []ebpf.MapType{ebpf.Array, ebpf.Hash, ebpf.LRUHash} {
		t.Run(kind.String(), func(t *testing.T) {
			path := filepath.Join(nstest.Enter(t), "weft")
			nstest.Check(t, upgrade(t, path, kind, layoutV1, 512).Put(uint32(3), entryV1{Count: 7, Balance: -2, Dropped: 9}))
			var v2 entryV2
			nstest.Check(t, upgrade(t, path, kind, layoutV2, 256).Lookup(uint32(3), &v2))
			var v1 entryV1
			nstest.Check(t, upgrade(t, path, kind, layoutV1, 512).Lookup(uint32(3), &v1))
			if v2 != (entryV2{Count: 7, Balance: -2}) || v1 != (entryV1{Count: 7, Balance: -2}) {
				t.Errorf("the entry is %+v after an upgrade, and %+v after a downgrade", v2, v1)
			}
		})
	}
}

func TestEachProcessorsEntryIsCarriedOver(t *testing.T) {
	path := filepath.Join(nstest.Enter(t), "weft")
	var old []entryV1
	var want []entryV2
	for cpu := range uint32(ebpf.MustPossibleCPU()) {
		old, want = append(old, entryV1{Count: cpu + 1}), append(want, entryV2{Count: cpu + 1})
	}
	nstest.Check(t, upgrade(t, path, ebpf.PerCPUArray, layoutV1, 4).Put(uint32(1), old))
	var got []entryV2
	nstest.Check(t, upgrade(t, path, ebpf.PerCPUArray, layoutV2, 4).Lookup(uint32(1), &got))
	if !slices.Equal(got, want) {
		t.Errorf("the entries are %+v, want %+v", got, want)
	}
}

// FuzzLayout reads an entry by whatever a pinned layout says.
func FuzzLayout(f *testing.F) {
	f.Add([]byte(`{"version":1,"value":{".count":{"offset":4,"size":4}}}`), []byte{0, 0, 0, 0, 7, 0, 0, 0})
	f.Add([]byte(`{"value":{".count":{"offset":-1,"size":16}}}`), []byte{1})
	now := layoutOf(&ebpf.MapSpec{Key: u32, Value: layoutV2})
	f.Fuzz(func(t *testing.T, text, entry []byte) {
		var old layout
		_ = json.Unmarshal(text, &old)
		if got := now.Value.convert(layoutV2.Size, old.Value, entry); len(got) != int(layoutV2.Size) {
			t.Fatalf("the new entry has %d bytes", len(got))
		}
	})
}
