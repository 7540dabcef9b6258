//go:build bench

package vmtest

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/vmtest/internal/rig"
)

// A contender is a cluster with one guest on each host, all in one network.
type contender struct {
	name string
	*rig.Cluster
	guests []*rig.Guest
}

func withPorts(t *testing.T, options rig.Options) *rig.Cluster {
	c := rig.New(t, options)
	var file strings.Builder
	file.WriteString("tenants: {acme: {networks: {web: {subnets: [10.0.1.0/24], ports: {")
	for _, h := range c.Hosts {
		file.WriteString(h.Name + ": {}, ")
	}
	c.Apply(t, file.String()+"}}}}}")
	return c
}

func weftContender(t *testing.T, options rig.Options) contender {
	s := contender{name: "weft", Cluster: withPorts(t, options)}
	for _, h := range s.Hosts {
		s.guests = append(s.guests, h.Guest(t, "acme/web/"+h.Name))
	}
	s.Settle(t)
	return s
}

func kernelContender(t *testing.T, options rig.Options) contender {
	s := contender{name: "kernel VXLAN", Cluster: withPorts(t, options)}
	for _, h := range s.Hosts {
		s.guests = append(s.guests, h.UnattachedGuest(t, s.Port(t, "acme/web/"+h.Name)))
	}
	for i, h := range s.Hosts {
		others := map[encap.MAC]*rig.Host{}
		for j, g := range s.guests {
			if j != i {
				others[g.MAC] = s.Hosts[j]
			}
		}
		bridgeAndVXLAN(t, h, s.guests[i].Device, s.guests[i].MAC, others)
		rig.Check(t, h.AwaitLinks(rig.Context(t)))
		rig.Check(t, s.guests[i].AwaitLinks(rig.Context(t)))
	}
	return s
}

// stream opens a TCP connection with CUBIC, the default of most guests. It is closed when ctx ends.
func stream(ctx context.Context, t *testing.T, from, to *rig.Guest) (near, far net.Conn) {
	near, far = from.Connect(t, to.Node, to.IPv4)
	raw, err := near.(*net.TCPConn).SyscallConn()
	rig.Check(t, err)
	rig.Check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") }))
	rig.Check(t, err)
	rig.Check(t, near.(*net.TCPConn).SetLinger(0)) // so that nothing trails into the next trial
	context.AfterFunc(ctx, func() { near.Close(); far.Close() })
	return near, far
}

// TestBenchProbeCost has one guest broadcast to 100 hosts, which keeps them all busy peers.
func TestBenchProbeCost(t *testing.T) {
	const peers, every = 100, 5 * time.Millisecond
	c := withPorts(t, rig.Options{Hosts: 1 + peers, Flat: true})
	var taps []*rig.TAP
	for _, h := range c.Hosts {
		taps = append(taps, h.TAP(t, "acme/web/"+h.Name))
	}
	c.Settle(t)
	host, guest := c.Hosts[0], taps[0]
	frame := append(make([]byte, vnetHeaderLen), guest.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "busy")...)
	idle := shareOfACore(t, host.Agent.Process().Pid, 10*time.Second)

	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for tick := time.Tick(every); ctx.Err() == nil; <-tick {
			put(guest, frame)
		}
	}()
	defer func() { stop(); <-stopped }()
	rig.Eventually(t, "every peer answers", func() bool {
		return count(pathsOf(t, host), func(p path) bool { return p.Watched && p.State == "live" }) == 32*peers
	})
	printTable(t, "\tthe agent's share of a core",
		fmt.Sprintf("%d idle peers\t%.2f%%", peers, 100*idle),
		fmt.Sprintf("%d busy peers\t%.2f%%", peers, 100*shareOfACore(t, host.Agent.Process().Pid, 10*time.Second)))
}
