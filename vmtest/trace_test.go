package vmtest

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// expectTrace checks a trace's verdict, which is its last line, and phrases of its steps.
func expectTrace(t *testing.T, h *rig.Host, args, verdict string, phrases ...string) {
	t.Helper()
	out := h.Weft(t, append([]string{"trace"}, strings.Fields(args)...)...)
	t.Logf("weft trace %s\n%s", args, out)
	if lines := slices.Collect(strings.Lines(out)); !strings.HasPrefix(lines[len(lines)-1], verdict) {
		t.Fatalf("the last line does not begin with %q", verdict)
	}
	rig.Mentions(t, out, phrases...)
}

// testModeTraces is a row of [testModeTable].
func testModeTraces(t *testing.T, c *rig.Cluster) {
	home, other := c.Hosts[0], c.Hosts[1]
	a, _ := home.TAP(t, "acme/web/a"), home.TAP(t, "acme/web/c")
	b, _, _ := other.TAP(t, "acme/web/b"), other.TAP(t, "acme/web/guarded"), other.TAP(t, "acme/db/d")
	c.Settle(t)
	expectTrace(t, home, "acme/web/a 10.0.1.12", "delivered to acme/web/c on "+home.Name)
	expectTrace(t, home, "acme/web/a fd00:1::11", "delivered to acme/web/b on "+other.Name, "weft answers "+b.MAC.String(), "from "+home.Name+", in acme/web")
	expectTrace(t, home, "acme/web/a 10.0.2.10 --proto udp", "delivered to acme/db/d on "+other.Name, "router acme/main has 10.0.2.0/24 on acme/db")
	guarded := c.Port(t, "acme/web/guarded")
	expectTrace(t, home, fmt.Sprint("acme/web/a --port 443 ", guarded.IPv6), "delivered to acme/web/guarded on "+other.Name,
		"ingress rule 1 of acme/https allows it: protocol=tcp dst-ports=443 from=any")
	expectTrace(t, home, fmt.Sprint("acme/web/a --port 22 ", guarded.IPv4), "dropped on "+other.Name+" (security-group)",
		"no ingress rule of acme/https allows tcp port 22 from 10.0.1.10")

	awaitOwnWay(t, c, home, a, b)
	form := "in a tunnel"
	if (model.Fabric{Mode: c.Options.Mode}).NumbersPorts() {
		form = "with no header"
	}
	expectTrace(t, home, fmt.Sprint("acme/web/a 10.0.1.11 --size ", a.MTU), "delivered to acme/web/b on "+other.Name, form)
	if c.Options.Mode == model.ModeVLB || c.Options.Mode == model.ModePortLand {
		return
	}

	seen := map[string][]rig.Capture{}
	watch := func(name string) {
		var devices []net.Interface
		c.Node(t, name).Do(t, func() (err error) { devices, err = net.Interfaces(); return err })
		for _, d := range devices {
			if d.Flags&net.FlagUp != 0 {
				seen[name] = append(seen[name], c.Node(t, name).Capture(t, d.Name, lab.In))
			}
		}
	}
	links := c.Lab.Links()
	rig.Eventually(t, "a frame crosses the switches that its trace names", func() bool { // its flow may move meanwhile
		text := fmt.Sprint("which way ", rand.Int())
		frame := a.Datagram(t, b.MAC, b.IPv4, text)
		way := strings.Split(home.Trace(t, a.Path, "--frame", hex.EncodeToString(frame)).Step("switches"), " > ")
		nodes := slices.Concat([]string{home.Name}, way, []string{other.Name})
		for i, to := range nodes[1:] {
			if from := nodes[i]; !slices.ContainsFunc(links, func(l lab.Link) bool { return l.A == from && l.B == to || l.A == to && l.B == from }) {
				t.Fatalf("the trace goes by %q, but no cable joins %s and %s", way, from, to)
			}
		}
		for _, name := range way {
			if seen[name] == nil {
				watch(name)
			}
		}
		a.Send(t, frame)
		b.Expect(t, "the frame", rig.Is(frame))
		for _, name := range way {
			if !slices.ContainsFunc(seen[name], func(port rig.Capture) bool {
				return len(port.Frames(t, func(f rig.Frame) bool { return bytes.Contains(f, []byte(text)) })) > 0
			}) {
				return false
			}
		}
		return true
	})
}

const tracedTenant = `
public-pools:
  dmz: {subnets: [203.0.113.0/24, "2001:db8:2::/64"]}
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {ips: [10.0.1.10, "fd00:1::10"], security-groups: clients}
          b: {ips: 10.0.1.11, allowed-addresses: 10.0.1.100, rate-limit: {in: 1Gbit}}
          server: {ips: [10.0.1.12, "fd00:1::12"], public-ips: [203.0.113.10, "2001:db8:2::10"], security-groups: [clients, servers]}
          idle: {}
    routers:
      main: {networks: web, outside: nat, routes: {to: 10.9.0.0/16, via: 10.0.1.11}}
    security-groups:
      clients: {}
      servers:
        ingress:
          - {protocol: tcp, dst-ports: 443}
          - {from-group: clients}
`

func TestTraceTellsEachKindOfStory(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Partial: true})
	c.Apply(t, tracedTenant)
	home, other := c.Hosts[0], c.Hosts[1]
	a, b, server := home.TAP(t, "acme/web/a"), other.TAP(t, "acme/web/b"), other.TAP(t, "acme/web/server")
	c.Settle(t)

	expectTrace(t, home, "acme/web/a 10.0.1.12 --port 22", "delivered to acme/web/server on host2",
		"asks the directory; the host keeps the answer", "ingress rule 2 of acme/servers allows it: protocol=any from-group=acme/clients")
	for _, story := range [][]string{
		{"acme/web/a 10.9.1.1", "delivered to acme/web/b on host2", "sends 10.9.0.0/16 via 10.0.1.11, on acme/web", "1Gbit that acme/web/b may receive"},
		{"acme/web/a 198.51.100.7", "delivered to the stack of host1", "masquerades"},
		{"acme/web/server 2001:db8:9::1", "delivered to the stack of host2", "public address 2001:db8:2::10"},
		{"outside 203.0.113.10 --from-ip 198.51.100.7 --port 443", "delivered to acme/web/server on host2", "ingress rule 1 of acme/servers"},
		{"outside 2001:db8:2::10 --from-ip 2001:db8:9::1 --port 22", "dropped on host2 (security-group)", "no ingress rule of acme/clients or acme/servers"},
		{"acme/web/a 10.0.1.1", "delivered to weft on host1, which answers with icmp type 0"},
		{"acme/web/a fd00:1::1 --proto udp --port 53", "delivered to the agent on host1"},
		{"acme/web/a 10.0.1.11 --proto udp --size 3000 --may-fragment", "delivered to acme/web/b on host2", "into 3 fragments"},
		{"acme/web/a 10.0.1.255 --proto udp", "delivered to 2 ports", "delivered to acme/web/b", "delivered to acme/web/server"},
		{"acme/web/a 10.0.1.100", "dropped on host1 unless one answers", "--to-mac"},
	} {
		expectTrace(t, home, story[0], story[1], story[2:]...)
	}

	// An answer passes once its question really has, and not for a trace of that.
	const question, answer = "acme/web/a 10.0.1.11 --proto udp --port 9 --from-port 9", "acme/web/b 10.0.1.10 --proto udp --port 9 --from-port 9"
	expectTrace(t, home, question, "delivered")
	expectTrace(t, other, answer, "dropped on host1 (security-group)")
	for _, h := range c.Hosts {
		if n := h.Drops(t, "", "security-group"); n != 0 {
			t.Errorf("%s has counted %d traces as drops", h.Name, n)
		}
	}
	if got := slices.Concat(a.Drain(t), b.Drain(t), server.Drain(t)); len(got) > 0 {
		t.Errorf("the traces have reached a guest:\n%s", got)
	}
	expectReach(t, a, b)
	expectTrace(t, other, answer, "delivered to acme/web/a on host1", "a connection that acme/web/a has opened")

	rig.Mentions(t, home.Fails(t, 1, "weft", "trace", "acme/web/idle", "10.0.1.10"), "acme/web/idle has no guest")
	rig.Mentions(t, home.Fails(t, 1, "weft", "trace", "acme/web/nobody", "10.0.1.10"), "knows no port acme/web/nobody")
	for args, complaint := range map[string]string{
		"web1 10.0.1.11":  `"web1"`,
		"acme/web/a web2": `"web2" is not an IP address`,
		"acme/web/a 10.0.1.11 --proto icmp --port 1": "has no ports",
		"acme/web/a 10.0.1.11 --size 1000000":        "the most is 12000",
		"acme/web/a 10.0.1.11 --size 10":             "headers take 28 bytes",
		"acme/web/a --frame 0102":                    "has 2 bytes",
		"outside 203.0.113.10":                       "give --from-ip",
		"fabric 10.0.1.11":                           "with --frame",
	} {
		rig.Mentions(t, home.Fails(t, 2, "weft", append([]string{"trace"}, strings.Fields(args)...)...), complaint)
	}
	home.TAP(t, "acme/web/idle")
	c.Settle(t)
	other.Agent.Kill(t)
	expectTrace(t, home, "acme/web/a 10.0.1.255 --proto udp", "delivered to at least 1 port", "not followed: the agent of host2 can't go on")
	rig.Mentions(t, home.Fails(t, 1, "weft", "trace", a.Path, "10.0.1.11"), "to host2 ", "the agent of host2 can't go on")
}
