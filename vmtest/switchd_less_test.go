package vmtest

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/fabric"
	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// testLESSReroutes needs a k=4 fat tree of weft's own switches, whose hosts don't fail over.
func testLESSReroutes(t *testing.T, c *rig.Cluster) {
	c.Apply(t, everyHost(c, 1))
	taps := map[string]*rig.TAP{}
	for _, name := range []string{"host1", "host2", "host15", "host16"} {
		taps[name] = hostNamed(c, name).TAP(t, "initech/all/"+name+"-0")
	}
	c.Settle(t)
	even := []int{32, 32, 32, 32}

	// Each cut has its own pair of hosts, since a path that keeps dying is held back.
	for _, cut := range []struct {
		name, from, to, a, b string
		paths                int
	}{
		{"at an edge", "host1", "host15", "edge1", "agg1", 2},
		{"at an aggregation switch", "host2", "host15", "agg8", "edge8", 2},
		{"at a root", "host1", "host16", "core1", "agg7", 1},
	} {
		t.Run(cut.name, func(t *testing.T) {
			near, far := hostNamed(c, cut.from), hostNamed(c, cut.to)
			out, back := newFan(t, taps[cut.from], taps[cut.to]), newFan(t, taps[cut.to], taps[cut.from])
			rig.Eventually(t, "both ways, each path has its share", func() bool {
				return out.whole(t) && back.whole(t) && slices.Equal(buckets(t, near, far), even) && slices.Equal(buckets(t, far, near), even)
			})
			straight := addressesOfPaths(t, out, far, len(even))

			rig.Check(t, c.Lab.Cut(cut.a, cut.b))
			defer func() { rig.Check(t, c.Lab.Mend(cut.a, cut.b)) }()
			want, rerouted := slices.Clone(even), 0
			for from, addresses := range addressesOfPaths(t, out, far, len(even)) {
				onto := slices.Index(straight, addresses)
				if onto < 0 {
					t.Fatalf("path %d arrives under %v, which is none of %v", from, addresses, straight)
				}
				if onto != from {
					want[from], want[onto], rerouted = 0, want[onto]+even[from], rerouted+1
				}
			}
			if got := buckets(t, near, far); rerouted != cut.paths || !slices.Equal(got, even) {
				t.Fatalf("the switches have rerouted %d paths, want %d; the sender's have %v buckets", rerouted, cut.paths, got)
			}

			rig.Eventually(t, "the receiver has taken the new routes", func() bool { return slices.Equal(buckets(t, far, near), want) })
			answers := far.Capture(t, lab.NIC, lab.Out)
			rig.Eventually(t, "all answers arrive", func() bool { return back.whole(t) })
			taken := make([]bool, len(want))
			for _, frame := range answers.Frames(t, func(f rig.Frame) bool { return bytes.Contains(f, back.from.MAC[:]) }) {
				on := slices.Index(straight, encap.Alternative{Dst: encap.MAC(frame[6:]), Src: encap.MAC(frame)})
				if on < 0 {
					t.Fatalf("an answer takes none of the paths: %x", frame)
				}
				taken[on] = true
			}
			if !slices.EqualFunc(taken, want, func(taken bool, buckets int) bool { return taken == (buckets > 0) }) {
				t.Errorf("the paths have %v buckets, and the answers take %v", want, taken)
			}
		})
	}
}

// buckets returns how many each path from one host to another has.
func buckets(t *testing.T, from, to *rig.Host) (all []int) {
	t.Helper()
	paths, err := lab.Query[[]path](rig.Context(t), from.Node.Node, "paths", to.Name, "--probe=false")
	rig.Check(t, err)
	for _, p := range paths {
		all = append(all, p.Buckets)
	}
	return all
}

// addressesOfPaths waits until all of a fan's flows arrive, over so many paths, and
// returns the addresses that each path's frames then have.
func addressesOfPaths(t *testing.T, f fan, receiver *rig.Host, paths int) []encap.Alternative {
	t.Helper()
	arrivals, addresses := wires{receiver.Name: {receiver.Capture(t, lab.NIC, lab.In)}}, make([]encap.Alternative, paths)
	rig.Eventually(t, "all flows arrive, by every path", func() bool {
		whole := f.whole(t)
		for _, frame := range arrivals.fanned(t, receiver.Name) {
			addresses[layersOf[*layers.UDP](frame)[0].SrcPort%fabric.MaxPaths] = encap.Alternative{Dst: encap.MAC(frame), Src: encap.MAC(frame[6:])}
		}
		return whole && !slices.Contains(addresses, encap.Alternative{})
	})
	return addresses
}
