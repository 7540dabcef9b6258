package vmtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// metricsAt is in each node's own namespace.
const metricsAt = "127.0.0.1:7463"

type scrape string

func scrapeOf(t *testing.T, n rig.Node) scrape {
	t.Helper()
	return scrape(n.Sh(t, "curl -sSf --noproxy '*' http://"+metricsAt+"/metrics"))
}

// value takes a metric's name, with its labels as they are served.
func (s scrape) value(t *testing.T, series string) float64 {
	t.Helper()
	_, rest, _ := strings.Cut(string(s), "\n"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		t.Fatalf("%s is missing from:\n%s", series, s)
	}
	return value
}

func (s scrape) expect(t *testing.T, want map[string]float64) {
	t.Helper()
	for series, value := range want {
		if got := s.value(t, series); got != value {
			t.Errorf("%s is %v, want %v", series, got, value)
		}
	}
}

// testMetrics needs a server and a host that serve them. The host has one guest, which reaches another.
func testMetrics(t *testing.T, c *rig.Cluster, h *rig.Host, guest, other *rig.Guest) {
	const sent, forged = `weft_agent_guest_packets_total{direction="sent"}`, `weft_agent_drops_total{reason="source-ip"}`
	if listening := c.Hosts[0].Sh(t, "ss -Hltn"); strings.Count(listening, "\n") != 1 {
		t.Errorf("with no flag, an agent listens on more than its peers' port:\n%s", listening)
	}
	guest.AwaitReply(t, other.IPv4)
	rig.Eventually(t, "every path to a peer that is watched is live", func() bool {
		h.Weft(t, "paths", c.Hosts[0].Name)
		return scrapeOf(t, h.Node).value(t, `weft_agent_paths{state="live"}`) >= 32
	})

	// What a guest has counted stays when it goes.
	before := scrapeOf(t, h.Node)
	passing := h.Guest(t, "acme/web/c")
	passing.Sh(t, "ip address add 10.0.1.99/24 dev eth0; ip neighbour add 10.0.1.10 lladdr "+other.MAC.String()+" dev eth0; ! ping -c 1 -W 0.01 -I 10.0.1.99 10.0.1.10")
	h.ExpectDrops(t, passing.Path, "source-ip", 1)
	with := scrapeOf(t, h.Node)
	with.expect(t, map[string]float64{
		"weft_agent_programmed": 1, "weft_agent_connected": 1, "weft_agent_guests": 2, forged: 1,
		`weft_agent_table_entries{table="ports"}`: before.value(t, `weft_agent_table_entries{table="ports"}`) + 1,
	})
	h.Weft(t, "port", "detach", passing.Path)
	damage(t, h.Node, "ip link set eth0 mtu 1400", "ip link set eth0 mtu 1500")
	rig.Eventually(t, "the agent warns", func() bool { return h.Warning(t, "mtu") != "" })
	agent := scrapeOf(t, h.Node)
	agent.expect(t, map[string]float64{"weft_agent_guests": 1, forged: 1, `weft_agent_warnings{code="mtu"}`: 2})
	if before.value(t, sent) >= with.value(t, sent) || with.value(t, sent) > agent.value(t, sent) {
		t.Errorf("%s goes from %v by %v to %v", sent, before.value(t, sent), with.value(t, sent), agent.value(t, sent))
	}

	serverNode := c.Node(t, c.Server.Node.Name)
	serverNode.Fails(t, 1, "weft", "tenant", "delete", "nobody")
	serverNode.Sh(t, "curl -sk --noproxy '*' https://"+c.Server.Node.API().String()+"/made/up")
	server := scrapeOf(t, serverNode)
	server.expect(t, map[string]float64{
		"weft_server_quorum": 1, "weft_server_leader": 1, "weft_server_following_hosts": 3, `weft_server_objects{kind="port"}`: 10,
		`weft_server_calls_total{code="not_found",method="DeleteTenant"}`: 1, `weft_server_calls_total{code="unauthenticated",method="unknown"}`: 1,
	})
	checkNames(t, "agent", agent)
	checkNames(t, "server", server)
}

// testSwitchMetrics needs a fat tree of weft's switches, of which it restarts an edge.
func testSwitchMetrics(t *testing.T, c *rig.Cluster) {
	const uplink = `weft_switch_port_alive{port="agg1",side="up"}`
	edge := c.Node(t, "edge1")
	c.Switch(t, edge.Name).Stop(t)
	c.Switch(t, edge.Name).Start(t, "--metrics-listen", metricsAt)
	await := func(series string, want float64) {
		t.Helper()
		rig.Eventually(t, fmt.Sprint(series, " is ", want), func() bool { return scrapeOf(t, edge).value(t, series) == want })
	}
	await("weft_switch_connected", 1)
	await("weft_switch_forwarding", 1)
	await(uplink, 1)
	rig.Check(t, c.Lab.CutSilently("edge1", "agg1"))
	await(uplink, 0)
	rig.Check(t, c.Lab.Mend("edge1", "agg1"))
	await(uplink, 1)
	s := scrapeOf(t, edge)
	s.expect(t, map[string]float64{"weft_switch_level": 0, `weft_switch_port_alive{port="host1",side="host"}`: 1})
	checkNames(t, "switch", s)
}

// checkNames compares what a daemon serves with what the alerts and the manual name, but for the other daemons'.
func checkNames(t *testing.T, daemon string, s scrape) {
	lint := exec.CommandContext(t.Context(), "promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(string(s))
	if out, err := lint.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}
	if strings.Contains(string(s), "acme") {
		t.Errorf("a tenant's name is among the labels:\n%s", s)
	}
	alerts, errAlerts := os.ReadFile("../dist/prometheus/alerts.yml")
	manual, errManual := os.ReadFile("../docs/metrics.md")
	rig.Check(t, errors.Join(errAlerts, errManual))
	for _, m := range regexp.MustCompile(`\b(?:weft|go|process)_(?:(agent|server|switch)_)?\w+`).FindAllStringSubmatch(string(alerts)+string(manual), -1) {
		if (m[1] == "" || m[1] == daemon) && !strings.Contains(string(s), "# TYPE "+m[0]+" ") {
			t.Errorf("an alert or the manual names %s, which the %s does not serve", m[0], daemon)
		}
	}
	for _, m := range regexp.MustCompile(`# TYPE (weft_\w+)`).FindAllStringSubmatch(string(s), -1) {
		if !strings.Contains(string(manual), "`"+m[1]+"`") {
			t.Errorf("the manual lacks %s", m[1])
		}
	}
}
