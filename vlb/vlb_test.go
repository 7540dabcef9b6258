package vlb

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"weft/fabric"
)

func TestPathsUseEveryUplinkAndEveryIntermediate(t *testing.T) {
	addresses := func(t *rapid.T, first byte, least, most int) (all []netip.Addr) {
		for i := range rapid.IntRange(least, most).Draw(t, "addresses") {
			all = append(all, netip.AddrFrom4([4]byte{first, 0, 0, byte(i)}))
		}
		return all
	}
	rapid.Check(t, func(t *rapid.T) {
		var ends [2][]fabric.Location
		for i := range ends {
			for _, a := range addresses(t, byte(10+i), 1, 2) {
				ends[i] = append(ends[i], fabric.Location{Address: a})
			}
		}
		f := Fabric{Anycast: addresses(t, 20, 0, 4)}
		paths := f.Paths(ends[0], ends[1])
		ways, sources := map[[3]netip.Addr]bool{}, map[netip.Addr]bool{}
		for _, p := range paths {
			e, b := p.Header.Envelope, p.Header.Bounce
			ways[[3]netip.Addr{e.Src, e.Dst, b.Dst}], sources[b.Src] = true, true
			if e.Src != ends[0][p.From].Address || e.Dst != ends[1][p.To].Address || b.Dst.IsValid() != DefaultSources.Contains(b.Src) {
				t.Fatalf("a path is %+v", p)
			}
		}
		if want := len(ends[0]) * len(ends[1]) * max(len(f.Anycast), 1); len(paths) != fabric.MaxPaths || len(ways) != want {
			t.Fatalf("%d paths go %d ways, want %d", len(paths), len(ways), want)
		}
		if f.Anycast != nil && len(sources) != len(paths) {
			t.Fatalf("the routers can tell only %d paths apart", len(sources))
		}
	})
}
