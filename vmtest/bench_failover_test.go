//go:build bench

package vmtest

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

var trials = flag.Int("bench.trials", 20, "how many times the failover and large-flow benchmarks repeat")

// TestBenchFailover has a link, or a whole spine, drop all frames. weft's
// switches have static routes, and never notice; the peer's run tuned OSPF.
func TestBenchFailover(t *testing.T) {
	peer := kernelContender(t, rig.Options{Switches: lab.SwitchFRR})
	contenders := []contender{peer}
	for _, mode := range []model.Mode{model.ModeVLB, model.ModeLESS, model.ModeTorii} {
		weft := weftContender(t, rig.Options{Mode: mode, Wire: mode != model.ModeVLB})
		weft.name += ", " + string(mode)
		contenders = append(contenders, weft)
	}
	restore := func(s contender) {
		if s.Cluster == peer.Cluster {
			rig.Check(t, s.Lab.AwaitRoutes(t.Context()))
			return
		}
		// Or it would hold back the paths that keep failing.
		for _, h := range s.Hosts {
			h.Agent.Stop(t)
			h.Agent.Start(t)
		}
		for i, h := range s.Hosts {
			rig.Eventually(t, "all paths are in use", func() bool {
				h.Weft(t, "paths", s.Hosts[1-i].Name)
				paths := pathsOf(t, h)
				return len(paths) > 1 && !slices.ContainsFunc(paths, func(p path) bool { return p.State != "live" || p.Buckets == 0 })
			})
		}
	}
	failures := []struct {
		name   string
		leaves []string
	}{{"a link", []string{"leaf2"}}, {"a spine", []string{"leaf1", "leaf2"}}}

	rows := []string{"the worst flow's outage, in ms\tUDP, median\tUDP, most\tTCP, median"}
	for _, failure := range failures {
		for _, s := range contenders {
			var udp, tcp []float64
			for trial := range *trials {
				both := func(do func(a, b string) error) {
					for _, leaf := range failure.leaves {
						rig.Check(t, do(leaf, fmt.Sprint("spine", 1+trial%2)))
					}
				}
				restore(s)
				u, c := outages(t, s, func() { both(s.Lab.CutSilently) })
				udp, tcp = append(udp, u), append(tcp, c)
				both(s.Lab.Mend)
			}
			rows = append(rows, fmt.Sprintf("%s, %s\t%.1f\t%.1f\t%.0f", s.name, failure.name, median(udp), slices.Max(udp), median(tcp)))
		}
	}
	printTable(t, rows...)
}

// A pulse notes when a flow's data arrives.
type pulse struct {
	last, longest atomic.Int64 // in nanoseconds
}

func (p *pulse) listen(from io.Reader) {
	for buf := make([]byte, 1<<16); ; {
		if _, err := from.Read(buf); err != nil {
			return
		}
		now := time.Now().UnixNano()
		if last := p.last.Swap(now); last != 0 {
			p.longest.Store(max(p.longest.Load(), now-last))
		}
	}
}

// outages runs flows at 1 kHz each through a failure, and returns the longest
// that any of each kind went without a packet, in milliseconds.
func outages(t *testing.T, s contender, fail func()) (udp, tcp float64) {
	const udpFlows, tcpFlows = 12, 8
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()

	from, to := s.guests[0], s.guests[1]
	pulses := make([]pulse, udpFlows+tcpFlows)
	var senders []func()
	for i := range pulses {
		var far net.Conn
		if i < udpFlows {
			out, in := from.UDP(t, from.IPv4, 0), to.UDP(t, to.IPv4, 0)
			context.AfterFunc(ctx, func() { out.Close(); in.Close() })
			target := in.Addr()
			far, senders = in, append(senders, func() { _, _ = out.WriteToUDPAddrPort([]byte{0}, target) })
		} else {
			var near net.Conn
			near, far = stream(ctx, t, from, to)
			senders = append(senders, func() { _, _ = near.Write([]byte{0}) })
		}
		running.Go(func() { pulses[i].listen(far) })
	}
	running.Go(func() {
		for tick := time.Tick(time.Millisecond); ctx.Err() == nil; <-tick {
			for _, send := range senders {
				send()
			}
		}
	})
	flowing := func() {
		since := time.Now().Add(50 * time.Millisecond).UnixNano()
		for i := range pulses {
			rig.Eventually(t, "every flow arrives", func() bool { return pulses[i].last.Load() > since })
		}
	}

	flowing()
	time.Sleep(rand.N(20 * time.Millisecond)) // so that the failure meets the probes at any phase
	for i := range pulses {
		pulses[i].longest.Store(0)
	}
	fail()
	flowing()
	worst := func(pulses []pulse) (longest float64) {
		for i := range pulses {
			longest = max(longest, float64(pulses[i].longest.Load())/1e6)
		}
		return longest
	}
	return worst(pulses[:udpFlows]), worst(pulses[udpFlows:])
}
