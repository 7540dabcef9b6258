//go:build bench

package vmtest

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// benchTenant has the ports of twins, in one network or in two, with a group that has so many rules.
func benchTenant(rules int, routed bool) string {
	var b strings.Builder
	groups, network := "[]", "web"
	if rules > 0 {
		groups = "[g]"
	}
	if routed {
		network = "db"
	}
	b.WriteString("tenants:\n  acme:\n    routers: {main: {networks: [web, db]}}\n    networks:\n")
	for i, name := range []string{"web", "db"} {
		fmt.Fprintf(&b, "      %s:\n        subnets: 10.0.%d.0/24\n        security-groups: %s\n        ports:\n", name, 1+i, groups)
		if name == "web" {
			b.WriteString("          a: {}\n")
		}
		if name == network {
			b.WriteString("          b: {}\n")
		}
	}
	b.WriteString("    security-groups:\n      g:\n        ingress:\n          - {from-group: g}\n")
	for i := 1; i < rules; i++ {
		fmt.Fprintf(&b, "          - {protocol: udp, dst-ports: %d, from: 172.16.%d.%d}\n", 3000+i, i/256, i%256)
	}
	return b.String()
}

func tenantSetup(t *testing.T, name string, rules int, routed bool) setup {
	far := map[bool]string{false: "acme/web/b", true: "acme/db/b"}[routed]
	s := newSetupOf(t, name, rig.Options{}, benchTenant(rules, routed), far, attachToWeft(t))
	if routed { // each addresses the other by the gateway's MAC
		s.via = model.GatewayMAC
	}
	return s
}

// guardedPeer is the bare peer with nftables' anti-spoofing and connection tracking.
func guardedPeer(t *testing.T) setup {
	return newSetup(t, "guarded peer", false, func(h, other *rig.Host, tap, far *rig.TAP) {
		bridgeAndVXLAN(t, h, tap.Device, tap.MAC, map[encap.MAC]*rig.Host{far.MAC: other})
		h.Sh(t, fmt.Sprintf(`
			echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables
			nft -f - <<-END
			table netdev spoof {
				chain in {
					type filter hook ingress device %[1]s priority 0; policy drop
					ether saddr %[2]s ip saddr %[3]s accept
				}
			}
			table ip guard {
				chain forward {
					type filter hook forward priority 0; policy drop
					ct state established,related accept
					ip saddr { %[3]s, %[4]s } accept
				}
			}
			END
			nft add table ip raw
			nft add chain ip raw in '{ type filter hook prerouting priority raw; }'
			nft add chain ip raw out '{ type filter hook output priority raw; }'
			nft add rule ip raw in udp dport 4789 notrack
			nft add rule ip raw out udp dport 4789 notrack`, tap.Device, tap.MAC, tap.IPv4, far.IPv4))
	})
}

// TestBenchTenantFeatures measures what security groups and routing cost.
func TestBenchTenantFeatures(t *testing.T) {
	compare(t, []setup{
		guardedPeer(t),
		tenantSetup(t, "weft, a group of 1 rule", 1, false),
		tenantSetup(t, "weft, a group of 10,000", 10_000, false),
		tenantSetup(t, "weft, switched", 0, false),
		tenantSetup(t, "weft, routed", 0, true),
	}, oneFlow...)
}

// TestBenchRateLimit has one TCP connection run into a port's limit.
func TestBenchRateLimit(t *testing.T) {
	const length = 5 * time.Second
	c := rig.New(t, rig.Options{Wire: true})
	c.Apply(t, twins)
	a, b := c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	rows := []string{"goodput, as a share of the limit\tout\tin"}
	for _, mbit := range []float64{10, 200, 1000} {
		limit := fmt.Sprint(mbit, "Mbit")
		c.Weft(t, "port", "set", a.Path, "--rate-in", limit, "--rate-out", limit)
		c.Settle(t)
		for _, ends := range [][2]*rig.Guest{{a, b}, {b, a}} {
			ctx, stop := context.WithTimeout(t.Context(), length)
			near, far := stream(ctx, t, ends[0], ends[1])
			go pour(near)
			bytes, _ := io.Copy(io.Discard, far)
			stop()
			limit += fmt.Sprintf("\t%.1f%%", 100*float64(bytes)*8e-6/length.Seconds()/mbit)
		}
		rows = append(rows, limit)
	}
	printTable(t, rows...)
}

// TestBenchPhysicalFailover has the host that joins a segment die, again and again.
func TestBenchPhysicalFailover(t *testing.T) {
	c := rig.New(t, rig.Options{Hosts: 3, Wire: true})
	machine := addSegment(t, c)
	c.Apply(t, physicalTenant)
	guest := c.Hosts[2].Guest(t, "acme/lan/a")
	joiner := func() *rig.Host {
		guest.AwaitReply(t, applianceIPs[0])
		entry := joinerOf(t, machine, guest.MAC)
		return c.Hosts[slices.IndexFunc(c.Hosts, func(h *rig.Host) bool { return strings.Contains(entry, h.Name) })]
	}
	var outages []float64
	for range *trials {
		h := joiner()
		began := time.Now()
		powerOff(t, c, h)
		awaitFirstReply(t, guest, applianceIPs[0])
		outages = append(outages, time.Since(began).Seconds()*1000)
		powerOn(t, c, h)
		c.WaitHealthy(t)
	}
	printTable(t, "\tmedian, ms\tmost", fmt.Sprintf("outage\t%.0f\t%.0f", median(outages), slices.Max(outages)))
}

func awaitFirstReply(t *testing.T, from *rig.Guest, to netip.Addr) {
	rig.Eventually(t, "a ping is answered", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		defer cancel()
		_, err := from.Node.Node.Ping(ctx, to)
		return err == nil
	})
}
