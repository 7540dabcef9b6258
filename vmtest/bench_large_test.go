//go:build bench

package vmtest

import (
	"context"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

var largest = flag.Int("large.ports", 100_000, "how many ports the largest network of TestBenchLargeNetwork has")

const (
	crowdHosts = 1000
	// Each network has so many guests on the measured host, in each of two rounds, and as many to talk to.
	largeGuests = 15
	// cachePorts is more than an agent holds.
	cachePorts = 3000
)

// A largeNetwork's ports have their numbers in their names, MACs and addresses.
type largeNetwork int

func (n largeNetwork) port(i int) rig.Port {
	at := i + 2
	return rig.Port{
		Path: fmt.Sprintf("acme/n%d/p%d", n, i), MAC: encap.MAC{0x52, 0x54, 0, byte(at >> 16), byte(at >> 8), byte(at)},
		IPv4: netip.AddrFrom4([4]byte{10, byte(at >> 16), byte(at >> 8), byte(at)}), MTU: 1450,
	}
}

// declare returns the paths of the ports that get no guest.
func (n largeNetwork) declare(t *testing.T, c *rig.Cluster) (others []string) {
	var config strings.Builder
	fmt.Fprintf(&config, "tenants:\n  acme:\n    networks:\n      n%d:\n        subnets: 10.0.0.0/8\n        ports:\n", n)
	for i := range int(n) {
		p := n.port(i)
		fmt.Fprintf(&config, "          p%d: {mac: %q, ips: %s}\n", i, p.MAC, p.IPv4)
		if i >= 4*largeGuests {
			others = append(others, p.Path)
		}
	}
	rig.Check(t, c.Lab.Apply(t.Context(), config.String()))
	return others
}

// TestBenchLargeNetwork gives each size of network a host of its own, in one cluster.
func TestBenchLargeNetwork(t *testing.T) {
	networks := []largeNetwork{100, 10_000, largeNetwork(*largest)}
	c := rig.New(t, rig.Options{Hosts: 1 + len(networks)})
	var others [][]string
	for _, n := range networks {
		others = append(others, n.declare(t, c))
	}
	c.Crowd(t, crowdHosts, others...)

	rows := []string{"ports\tcache\tin the tables\tresident, MiB\tits own\tfirst attach, ms\tattach\tslowest\tfirst packet, ms\tslowest\tsecond packet"}
	for i, n := range networks {
		host, far := c.Hosts[1+i], c.Hosts[0]
		var guests []*rig.TAP
		for round, cache := range []string{"empty", "full"} {
			var attaches, firsts, seconds []float64
			if round > 0 {
				fillCache(t, n, guests)
			}
			for j := range largeGuests {
				at := 2 * (round*largeGuests + j)
				near, peer := host.UnattachedTAP(t, n.port(at)), far.UnattachedTAP(t, n.port(at+1))
				timeAttach(t, far, peer)
				rest()
				guests, attaches = append(guests, near), append(attaches, timeAttach(t, host, near))
				rest()
				firsts = append(firsts, timePacket(t, near, peer))
				seconds = append(seconds, timePacket(t, near, peer))
			}
			first, resident, own := attaches[0], statusOf(t, host, "VmRSS"), statusOf(t, host, "RssAnon")
			rows = append(rows, fmt.Sprintf("%d\t%s\t%d\t%.1f\t%.1f\t%.1f\t%.1f\t%.1f\t%.2f\t%.2f\t%.2f", n, cache, len(host.Placed(t)), resident, own,
				first, median(attaches), slices.Max(attaches), median(firsts), slices.Max(firsts), median(seconds)))
		}
	}
	printTable(t, rows...)
}

// rest lets the other daemons finish, which on real hosts would not share the processor.
func rest() { time.Sleep(100 * time.Millisecond) }

// fillCache has guests ask for one port after another, all over the network.
func fillCache(t *testing.T, n largeNetwork, guests []*rig.TAP) {
	const atOnce = 20
	for at, end := 4*largeGuests, min(int(n), cachePorts); at < end; {
		asked := map[*rig.TAP]int{}
		for i := 0; i < atOnce*len(guests) && at < end; i, at = i+1, at+1 {
			g := guests[i%len(guests)]
			g.Send(t, g.WhoHas(t, n.port(at).IPv4))
			asked[g]++
		}
		for g, count := range asked {
			for range count {
				g.Expect(t, "an ARP reply", rig.Has(layers.LayerTypeARP))
			}
		}
	}
}

// timeAttach calls the agent as the command does, and returns the milliseconds until it has answered.
func timeAttach(t *testing.T, h *rig.Host, tap *rig.TAP) float64 {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", h.Socket())
	}}
	began := time.Now()
	_, err := rpc.NewAgentServiceClient(&http.Client{Transport: transport}, "http://agent").Attach(t.Context(), &rpc.AttachRequest{Port: tap.Path, Device: tap.Device})
	rig.Check(t, err)
	return time.Since(began).Seconds() * 1000
}

func timePacket(t *testing.T, from, to *rig.TAP) float64 {
	frame := from.Datagram(t, to.MAC, to.IPv4, "hello")
	began := time.Now()
	from.Send(t, frame)
	to.Expect(t, "the datagram", rig.Is(frame))
	return time.Since(began).Seconds() * 1000
}

// statusOf returns one of the kernel's figures for an agent's memory, in MiB.
func statusOf(t *testing.T, h *rig.Host, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.Agent.Process().Pid))
	rig.Check(t, err)
	_, rest, _ := strings.Cut(string(status), field+":")
	var kiB float64
	_, err = fmt.Sscan(rest, &kiB)
	rig.Check(t, err)
	return kiB / 1024
}
