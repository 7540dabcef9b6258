//go:build bench

package vmtest

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// openVSwitch puts Open vSwitch's userspace datapath in weft's place, with its own VXLAN.
func openVSwitch(t *testing.T, h, other *rig.Host, device string) {
	h.Weft(t, "reset")
	h.Sh(t, fmt.Sprintf(`
		export OVS_RUNDIR=%[1]s OVS_LOGDIR=%[1]s OVS_DBDIR=%[1]s OVS_SYSCONFDIR=%[1]s
		ovsdb-tool create
		ovsdb-server --remote=punix:$OVS_RUNDIR/db.sock --pidfile --detach -vsyslog:off
		ovs-vsctl --no-wait init
		ovs-vswitchd --disable-system --pidfile --detach -vsyslog:off
		ovs-vsctl add-br under -- set bridge under datapath_type=netdev other_config:hwaddr=%[6]s -- add-port under %[2]s
		ip address flush %[2]s
		ip link set %[2]s arp off
		ip address add %[3]s dev under
		ip link set under up
		ip link set %[5]s up
		ovs-vsctl add-br over -- set bridge over datapath_type=netdev -- add-port over %[5]s \
			-- add-port over vx0 -- set interface vx0 type=vxlan options:remote_ip=%[4]s`,
		rig.Scratch(t), h.Uplink, netip.PrefixFrom(h.Address, 24), other.Address, device, encap.MAC{2, 5: h.Address.As4()[3]}))
}

func ovsContender(t *testing.T, options rig.Options) contender {
	s := contender{name: "Open vSwitch in user space", Cluster: withPorts(t, options)}
	for i, h := range s.Hosts {
		g := h.UnattachedGuest(t, s.Port(t, "acme/web/"+h.Name))
		g.SetOffloads(t, "eth0", "tx off") // it finishes no checksums, and segments nothing
		openVSwitch(t, h, s.Hosts[1-i], g.Device)
		s.guests = append(s.guests, g)
	}
	return s
}

// TestBenchOpenVSwitch leaves the bulk load out, since that datapath takes no unsegmented frames.
func TestBenchOpenVSwitch(t *testing.T) {
	ovs := newSetup(t, "Open vSwitch in user space", false, func(h, other *rig.Host, tap, _ *rig.TAP) { openVSwitch(t, h, other, tap.Device) })
	compare(t, []setup{barePeer(t), weftSetup(t, "weft", false), ovs}, oneFlow[0], oneFlow[2])
}

// bothCores runs [smallFrames] between two pairs at once, each on a core of its own.
func bothCores(t *testing.T, s setup) func() (int, int) {
	second := s
	second.a, second.b = s.pairs[1][0], s.pairs[1][1]
	here, there := smallFrames(t, s), smallFrames(t, second)
	begin, done := make(chan struct{}), make(chan [2]int)
	t.Cleanup(func() { close(begin) })
	go func() {
		if err := pinTo(1); err != nil {
			t.Error(err)
		}
		for range begin {
			sent, arrived := there()
			done <- [2]int{sent, arrived}
		}
	}()
	return func() (int, int) {
		begin <- struct{}{}
		sent, arrived := here()
		other := <-done
		return sent + other[0], arrived + other[1]
	}
}

// TestBenchTwoCores shows whether cores hold each other up.
func TestBenchTwoCores(t *testing.T) {
	compare(t, []setup{bareCrowd(t, "bare peer", 2), weftCrowd(t, "weft", 2, 4)}, oneFlow[0], column{"on both cores", "Mframe/s", 1e-6, bothCores})
}

// TestBenchTCP has two guests' own stacks send each other all that they can, on both cores.
func TestBenchTCP(t *testing.T) {
	const turns = 30
	options := rig.Options{BackToBack: true, Wire: true}
	contenders := []contender{kernelContender(t, options), weftContender(t, options), ovsContender(t, options)}
	options.Mode = model.ModeTorii
	contenders = append(contenders, weftContender(t, options))
	contenders[3].name += ", torii"
	rates := make([][]float64, len(contenders))
	for _, s := range contenders {
		s.guests[0].AwaitReply(t, s.guests[1].IPv4)
	}
	for range turns {
		for i, s := range contenders {
			rates[i] = append(rates[i], bothWays(t, s.guests[0], s.guests[1]))
		}
	}
	rows := []string{"\tratio\tleast\tmost\tGbit/s"}
	for i, s := range contenders {
		ratios := ratiosTo(rates[0], rates[i])
		rows = append(rows, fmt.Sprintf("%s\t%.2f\t%.2f\t%.2f\t%.2f", s.name, median(ratios), ratios[0], ratios[turns-1], median(rates[i])*8e-9))
	}
	printTable(t, rows...)
}

// bothWays returns the bytes a second of two connections each way.
func bothWays(t *testing.T, a, b *rig.Guest) float64 {
	const warmUp, length = 50 * time.Millisecond, 250 * time.Millisecond
	ctx, stop := context.WithCancel(t.Context())
	var (
		bytes   atomic.Int64
		running sync.WaitGroup
	)
	defer func() { stop(); running.Wait() }()
	var starts []func()
	for _, ends := range [][2]*rig.Guest{{a, b}, {b, a}, {a, b}, {b, a}} {
		near, far := stream(ctx, t, ends[0], ends[1])
		starts = append(starts, func() { pour(near) }, func() {
			for buf := make([]byte, 1<<18); ; {
				n, err := far.Read(buf)
				if bytes.Add(int64(n)); err != nil {
					return
				}
			}
		})
	}
	for _, start := range starts {
		running.Go(start)
	}
	time.Sleep(warmUp)
	before, began := bytes.Load(), time.Now()
	time.Sleep(length)
	return float64(bytes.Load()-before) / time.Since(began).Seconds()
}
