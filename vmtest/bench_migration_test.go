//go:build bench

package vmtest

import (
	"context"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"

	"weft/encap"
	"weft/vmtest/internal/rig"
)

var benchMoves = flag.Int("bench.moves", 30, "how often each guest migrates")

// TestBenchMigration measures what the network adds to a live migration: the
// longest gap between ping replies, less the time for which QEMU had the guest
// paused. A guest on weft and one on a plain bridge take turns.
func TestBenchMigration(t *testing.T) {
	const margin = 10 // ms
	c, from, to, peer := bridged(t)
	plainPeer := plainBridge(t, c)
	type contender struct {
		name                  string
		peer                  *rig.Guest
		port                  rig.Port
		gaps, paused, surplus []float64 // ms
	}
	plain := &contender{name: "bridge", peer: plainPeer, port: listedPort{MAC: encap.MAC{0x52, 0x54, 0, 0, 9, 2}, IPs: []netip.Addr{netip.MustParseAddr("10.0.9.2")}}.addressed()}
	from.Virsh(t, "create", rig.DomainXML(t, plain.name, bridgeNIC("br-plain", plain.port.MAC.String()), ""))
	from.Virsh(t, "create", rig.DomainXML(t, "weft", bridgeNIC("br-web", "52:54:00:00:01:01"), ""))
	weft := &contender{name: "weft", peer: peer, port: awaitPort(t, c, "52:54:00:00:01:01", from.Name).addressed()}
	order := []*contender{plain, weft}
	for _, g := range order {
		from.Shell(t, g.name).Configure(t, g.port)
	}

	for move := range *benchMoves {
		for _, g := range order {
			migration := to.Migration(t, g.name)
			gap := longestGap(t, g.peer, g.port.IPv4, func() { from.Virsh(t, migration...) })
			paused := downtime(t, to, g.name)
			g.gaps, g.paused, g.surplus = append(g.gaps, gap), append(g.paused, paused), append(g.surplus, gap-paused)
		}
		if from, to = to, from; move%2 == 1 {
			slices.Reverse(order) // each goes first as often, in each direction
		}
	}

	rows := []string{"medians, ms\tping gap\tQEMU's downtime\tgap less downtime (least to most)"}
	for _, g := range []*contender{plain, weft} {
		rows = append(rows, fmt.Sprintf("%s\t%.1f\t%.1f\t%.1f (%.1f to %.1f)", g.name, median(g.gaps), median(g.paused), median(g.surplus), slices.Min(g.surplus), slices.Max(g.surplus)))
	}
	printTable(t, rows...)
	if extra := median(weft.surplus) - median(plain.surplus); extra > margin {
		t.Errorf("weft adds %.1f ms more than a plain bridge, and the target is %d", extra, margin)
	}
}

// plainBridge gives each host a Linux bridge br-plain, cabled to the last
// host's, and returns a guest on that.
func plainBridge(t *testing.T, c *rig.Cluster) *rig.Guest {
	hub := c.Hosts[len(c.Hosts)-1]
	for _, h := range c.Hosts {
		h.Sh(t, "ip link add br-plain up type bridge")
	}
	for _, h := range c.Hosts[:len(c.Hosts)-1] {
		h.Sh(t, fmt.Sprintf("ip link add to-hub up master br-plain type veth peer to-%s netns %d", h.Name, hub.Agent.Process().Pid))
		hub.Sh(t, fmt.Sprintf("ip link set to-%s up master br-plain", h.Name))
	}
	peer := hub.UnattachedGuest(t, listedPort{MAC: encap.MAC{0x52, 0x54, 0, 0, 9, 1}, IPs: []netip.Addr{netip.MustParseAddr("10.0.9.1")}}.addressed())
	hub.Sh(t, "ip link set "+peer.Device+" up master br-plain")
	return peer
}

// downtime returns for how many milliseconds the migration that a host has just received paused the guest.
func downtime(t *testing.T, l *rig.Libvirt, domain string) float64 {
	info := l.Virsh(t, "domjobinfo", "--completed", domain)
	match := regexp.MustCompile(`Total downtime: +(\d+)`).FindStringSubmatch(info)
	if match == nil {
		t.Fatalf("no downtime in:\n%s", info)
	}
	ms, err := strconv.ParseFloat(match[1], 64)
	rig.Check(t, err)
	return ms
}

// longestGap pings a guest every two milliseconds from before an event until
// after it, and returns the most milliseconds that passed without a reply.
func longestGap(t *testing.T, from *rig.Guest, to netip.Addr, event func()) float64 {
	var conn net.PacketConn
	from.Do(t, func() (err error) {
		conn, err = net.ListenPacket("ip4:1", "")
		return err
	})
	request, err := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{}}).Marshal(nil)
	rig.Check(t, err)

	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer func() { stop(); conn.Close(); running.Wait() }()
	running.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
			_, _ = conn.WriteTo(request, &net.IPAddr{IP: to.AsSlice()}) // a failure shows as a gap
		}
	})
	var mu sync.Mutex
	var replies []time.Time
	running.Go(func() {
		for buf := make([]byte, 1500); ; {
			if _, _, err := conn.ReadFrom(buf); err != nil {
				return
			}
			if buf[0] == byte(ipv4.ICMPTypeEchoReply) {
				mu.Lock()
				replies = append(replies, time.Now())
				mu.Unlock()
			}
		}
	})
	awaitMore := func() []time.Time {
		soFar := func() []time.Time { mu.Lock(); defer mu.Unlock(); return replies }
		goal := len(soFar()) + 50
		rig.Eventually(t, "the guest answers", func() bool { return len(soFar()) >= goal })
		return soFar()
	}

	before := len(awaitMore())
	event()
	var longest time.Duration
	for i, times := before, awaitMore(); i < len(times); i++ {
		longest = max(longest, times[i].Sub(times[i-1]))
	}
	return longest.Seconds() * 1000
}
