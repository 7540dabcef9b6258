//go:build bench

package vmtest

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

var recoveries = flag.Int("bench.recoveries", 5, "how many times the recovery benchmark repeats each number of failures")

const (
	mostFailures = 8
	// A flow that has not come back within repairTime counts as not repaired.
	repairTime = 400 * time.Millisecond
	// mendTime is what the switches get to take mended links back.
	mendTime = 300 * time.Millisecond
)

// TestBenchRecovery has 1 to 8 links of a fat tree of weft's own switches fail at
// once; docs/benchmark.md has its method.
func TestBenchRecovery(t *testing.T) {
	for _, mode := range discoveredModes {
		t.Run(string(mode), func(t *testing.T) {
			c := rig.New(t, rig.Options{Topology: "fat-tree:4", Mode: mode, Switches: lab.SwitchWeft, NoFailover: true})
			cut := c.Lab.Cut
			if mode == model.ModePortLand {
				cut = c.Lab.CutSilently
			}
			measureRecovery(t, c, crossPods(t, c), cut)
		})
	}
}

// A beat is a flow of numbered datagrams from one guest to another.
type beat struct {
	from, to *rig.Host
	out      rig.Socket
	target   netip.AddrPort

	mu      sync.Mutex
	sent    []time.Time // by number
	arrived map[uint32]bool
}

// crossPods has a flow leave each edge switch, for one in another pod.
func crossPods(t *testing.T, c *rig.Cluster) (beats []*beat) {
	c.Apply(t, everyHost(c, 1))
	const perEdge, edgesApart = 2, 3
	for i := 0; i < len(c.Hosts); i += perEdge {
		from, to := c.Hosts[i], c.Hosts[(i+edgesApart*perEdge+1)%len(c.Hosts)]
		sender, receiver := from.Guest(t, "initech/all/"+from.Name+"-0"), to.Guest(t, "initech/all/"+to.Name+"-0")
		sender.AwaitReply(t, receiver.IPv4)
		in := receiver.UDP(t, receiver.IPv4, 0)
		b := &beat{from: from, to: to, out: sender.UDP(t, sender.IPv4, 0), target: in.Addr(), arrived: map[uint32]bool{}}
		go b.listen(in)
		beats = append(beats, b)
	}
	return beats
}

// listen ends with its socket.
func (b *beat) listen(in rig.Socket) {
	for number := make([]byte, 4); ; {
		if _, err := in.Read(number); err != nil {
			return
		}
		b.mu.Lock()
		b.arrived[binary.BigEndian.Uint32(number)] = true
		b.mu.Unlock()
	}
}

// send sends the next datagram, with some padding.
func (b *beat) send(padding int) {
	b.mu.Lock()
	number := uint32(len(b.sent))
	b.sent = append(b.sent, time.Now())
	b.mu.Unlock()
	_, _ = b.out.WriteToUDPAddrPort(append(binary.BigEndian.AppendUint32(nil, number), make([]byte, padding)...), b.target) // it counts as lost
}

// outage adds up each time from the last datagram that arrived before a loss to the
// first that did after it, by when they were sent. It looks at those sent since a time.
func (b *beat) outage(since time.Time) (total time.Duration, repaired bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	first, _ := slices.BinarySearchFunc(b.sent, since, time.Time.Compare)
	last := first - 1
	for n := first; n < len(b.sent); n++ {
		if b.arrived[uint32(n)] {
			if n > last+1 {
				total += b.sent[n].Sub(b.sent[last])
			}
			last = n
		}
	}
	return total, last == len(b.sent)-1
}

// beatWhile runs the flows at 1 kHz each, and waits for the last datagrams.
func beatWhile(t *testing.T, beats []*beat, f func()) {
	ctx, stop := context.WithCancel(t.Context())
	var sending sync.WaitGroup
	sending.Go(func() {
		for tick := time.Tick(time.Millisecond); ctx.Err() == nil; <-tick {
			for _, b := range beats {
				b.send(0)
			}
		}
	})
	f()
	stop()
	sending.Wait()
	time.Sleep(30 * time.Millisecond)
}

func measureRecovery(t *testing.T, c *rig.Cluster, beats []*beat, cut func(a, b string) error) {
	random := rand.New(rand.NewPCG(1, 1))
	rows := []string{"failures\tflows hit\toutage in ms: median\tmost\tnot repaired\tcutting took, in ms"}
	for failures := 1; failures <= mostFailures; failures++ {
		var outages, cutting []float64
		hit := 0
		for range *recoveries {
			awaitBeats(t, beats)
			crossed := crossings(t, c, beats)
			failed := chooseFailures(t, c, random, crossed, failures)
			var began time.Time
			beatWhile(t, beats, func() {
				time.Sleep(20*time.Millisecond + rand.N(10*time.Millisecond)) // to meet the keepalives at any phase
				began = time.Now()
				atOnce(t, failed, cut)
				cutting = append(cutting, time.Since(began).Seconds()*1e3)
				time.Sleep(repairTime)
			})
			for _, b := range beats {
				outage, repaired := b.outage(began)
				if outage == 0 && repaired && !slices.ContainsFunc(failed, func(l lab.Link) bool { return slices.Contains(crossed[b], l) }) {
					continue
				}
				if hit++; repaired {
					outages = append(outages, outage.Seconds()*1e3)
				} else {
					t.Logf("not repaired: %s to %s, over %v, without %v", b.from.Name, b.to.Name, crossed[b], failed)
				}
			}
			atOnce(t, failed, c.Lab.Mend)
		}
		if outages == nil {
			t.Fatalf("after %d failures, none of %d flows was repaired", failures, hit)
		}
		rows = append(rows, fmt.Sprintf("%d\t%d\t%.1f\t%.1f\t%d\t%.1f", failures, hit, median(outages), slices.Max(outages), hit-len(outages), median(cutting)))
	}
	printTable(t, rows...)
}

// awaitBeats returns once the flows have run for a while with no loss.
func awaitBeats(t *testing.T, beats []*beat) {
	rig.Eventually(t, "every flow arrives", func() bool {
		var since time.Time
		beatWhile(t, beats, func() {
			time.Sleep(mendTime / 2)
			since = time.Now()
			time.Sleep(mendTime / 2)
		})
		return !slices.ContainsFunc(beats, func(b *beat) bool {
			outage, repaired := b.outage(since)
			return outage != 0 || !repaired
		})
	})
}

func atOnce(t *testing.T, links []lab.Link, do func(a, b string) error) {
	errs := make([]error, len(links))
	var all sync.WaitGroup
	for i, l := range links {
		all.Go(func() { errs[i] = do(l.A, l.B) })
	}
	all.Wait()
	rig.Check(t, errors.Join(errs...))
}

// crossings finds the links between switches that each flow takes, by their counters.
func crossings(t *testing.T, c *rig.Cluster, beats []*beat) map[*beat][]lab.Link {
	const burst, padding = 32, 1200 // far more than keepalives and probes
	crossed := map[*beat][]lab.Link{}
	before := trunkBytes(t, c)
	for _, b := range beats {
		for range burst {
			b.send(padding)
		}
		after := trunkBytes(t, c)
		for _, l := range c.Lab.Links() {
			if after[l]-before[l] >= burst*padding/2 {
				crossed[b] = append(crossed[b], l)
			}
		}
		before = after
	}
	return crossed
}

// trunkBytes returns what has crossed each link between switches. All have an end at an aggregation switch.
func trunkBytes(t *testing.T, c *rig.Cluster) map[lab.Link]uint64 {
	crossed := map[lab.Link]uint64{}
	for _, n := range c.Lab.Nodes(lab.KindSwitch) {
		if !strings.HasPrefix(n.Name, "agg") {
			continue
		}
		rig.Check(t, n.Do(func() error {
			ports, err := netlink.LinkList()
			for _, p := range ports { // each has the name of the switch that it leads to
				bytes := p.Attrs().Statistics.RxBytes + p.Attrs().Statistics.TxBytes
				crossed[lab.Link{A: n.Name, B: p.Attrs().Name}], crossed[lab.Link{A: p.Attrs().Name, B: n.Name}] = bytes, bytes
			}
			return err
		}))
	}
	return crossed
}

// chooseFailures draws links that flows take, and whose loss leaves each flow a way up and then down.
func chooseFailures(t *testing.T, c *rig.Cluster, random *rand.Rand, crossed map[*beat][]lab.Link, n int) (failed []lab.Link) {
	var above func(node string) []string
	above = func(node string) (nodes []string) {
		for _, l := range c.Lab.Links() {
			if l.A == node && !slices.Contains(failed, l) {
				nodes = append(append(nodes, l.B), above(l.B)...)
			}
		}
		return nodes
	}
	links := c.Lab.Links()
	random.Shuffle(len(links), func(i, j int) { links[i], links[j] = links[j], links[i] })
	for _, l := range links {
		failed = append(failed, l)
		taken, joined := false, true
		for b, own := range crossed {
			taken = taken || slices.Contains(own, l)
			joined = joined && slices.ContainsFunc(above(b.from.Name), func(s string) bool { return slices.Contains(above(b.to.Name), s) })
		}
		if !taken || !joined {
			failed = failed[:len(failed)-1]
		} else if len(failed) == n {
			return failed
		}
	}
	t.Fatalf("the flows can do without only %d of their links, not %d", len(failed), n)
	return nil
}
