package bpf

import (
	"encoding/binary"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

const layoutVersion = 1

// A layout says where each number lies in a map's keys and values.
type layout struct {
	Version int    `json:"version"`
	Key     fields `json:"key"`
	Value   fields `json:"value"`
}

// fields holds numbers by their paths in C, such as .mac.bytes[2].
type fields map[string]field

type field struct {
	Offset int  `json:"offset"`
	Size   int  `json:"size"`
	Signed bool `json:"signed,omitempty"`
}

func layoutOf(m *ebpf.MapSpec) layout {
	l := layout{Version: layoutVersion, Key: fields{}, Value: fields{}}
	l.Key.add("", 0, m.Key)
	l.Value.add("", 0, m.Value)
	return l
}

func (f fields) add(path string, offset int, t btf.Type) {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		f.addMembers(path, offset, t.Members)
	case *btf.Union:
		f.addMembers(path, offset, t.Members)
	case *btf.Array:
		size, _ := btf.Sizeof(t.Type)
		for i := range int(t.Nelems) {
			f.add(fmt.Sprintf("%s[%d]", path, i), offset+i*size, t.Type)
		}
	case *btf.Int:
		f[path] = field{offset, int(t.Size), t.Encoding == btf.Signed}
	case *btf.Enum:
		f[path] = field{offset, int(t.Size), t.Signed}
	}
}

func (f fields) addMembers(path string, offset int, members []btf.Member) {
	for _, m := range members {
		f.add(path+"."+m.Name, offset+int(m.Offset.Bytes()), m.Type)
	}
}

// convert rewrites a key or a value that has the old fields. A field keeps its
// number, wherever it lies and however wide it is; a new one is 0. So a field
// whose meaning changes needs another name.
func (f fields) convert(size uint32, old fields, data []byte) []byte {
	out := make([]byte, size)
	for path, to := range f {
		if from, ok := old[path]; ok && from.fits(data) && to.fits(out) {
			copy(out[to.Offset:][:to.Size], binary.LittleEndian.AppendUint64(nil, from.read(data)))
		}
	}
	return out
}

func (f field) fits(data []byte) bool {
	return f.Size > 0 && f.Size <= 8 && f.Offset >= 0 && f.Offset <= len(data)-f.Size
}

// read takes the machine to be little-endian, as the programs do.
func (f field) read(data []byte) uint64 {
	var word [8]byte
	copy(word[:], data[f.Offset:][:f.Size])
	n, unused := binary.LittleEndian.Uint64(word[:]), 64-8*f.Size
	if f.Signed {
		return uint64(int64(n<<unused) >> unused)
	}
	return n
}
