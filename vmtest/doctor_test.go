package vmtest

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

type diagnosis struct {
	Findings []struct {
		Code, Message, Remedy string
		Hosts                 []string
	}
	Peers, Paths int
}

// examine runs weft doctor, whose exit status must agree with its findings.
func examine(t *testing.T, h *rig.Host, args ...string) (d diagnosis) {
	t.Helper()
	out, err := h.Output(t.Context(), "weft", append([]string{"doctor", "-o", "json"}, args...)...)
	if json.Unmarshal([]byte(out), &d) != nil || d.Findings == nil || (err == nil) != (len(d.Findings) == 0) || err != nil && !strings.Contains(err.Error(), "exit status 1") {
		t.Fatalf("weft doctor on %s printed %q: %v", h.Name, out, err)
	}
	return d
}

// expectFindings wants just these, each written as its code and its hosts. It returns their texts.
func expectFindings(t *testing.T, h *rig.Host, want ...string) (text string) {
	t.Helper()
	var got []string
	for _, f := range examine(t, h).Findings {
		got = append(got, strings.Join(append([]string{f.Code}, f.Hosts...), " "))
		if text += fmt.Sprintf("%s: %s: %s\n", f.Code, f.Message, f.Remedy); f.Message == "" || f.Remedy == "" {
			t.Errorf("%s lacks its cause or its remedy", f.Code)
		}
	}
	if t.Log(text); !slices.Equal(got, want) {
		t.Fatalf("on %s the doctor finds %q, want %q", h.Name, got, want)
	}
	return text
}

func expectSound(t *testing.T, c *rig.Cluster) {
	t.Helper()
	for _, h := range c.Hosts[:3] {
		if d := examine(t, h); len(d.Findings) > 0 || d.Peers != len(c.Hosts)-1 || d.Paths < 2*d.Peers {
			t.Fatalf("on %s, which is well, the doctor says %+v", h.Name, d)
		}
	}
}

// damage runs a script on a node, and when the test ends, another that undoes it.
func damage(t *testing.T, n rig.Node, script, undo string) {
	t.Helper()
	n.Sh(t, script)
	t.Cleanup(func() { n.Sh(t, undo) })
}

func filter(t *testing.T, n rig.Node, hook, rule string) {
	t.Helper()
	damage(t, n, fmt.Sprintf("nft 'add table inet fault; add chain inet fault c { type filter hook %s priority 0; }; add rule inet fault c %s'", hook, rule), "nft delete table inet fault")
}

func TestDoctorNamesEachFault(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3})
	host1, host2, host3, leaf2 := c.Hosts[0], c.Hosts[1], c.Hosts[2], c.Node(t, "leaf2")
	c.Settle(t)
	expectSound(t, c) // although no host shares a network yet
	c.Apply(t, twinRouters)
	a, b := host1.Guest(t, "acme/web/a"), host2.Guest(t, "acme/web/b")
	c.Settle(t)
	rig.Mentions(t, host1.Weft(t, "doctor", "host2"), "Nothing is wrong. Probed 32 paths to 1 host.")
	rig.Mentions(t, host1.Fails(t, 1, "weft", "doctor", "host9"), `"host9"`, "weft get hosts")

	t.Run("an MTU black hole", func(t *testing.T) {
		damage(t, leaf2, "ip link set host2 mtu 1400", "ip link set host2 mtu 1500")
		rig.Mentions(t, expectFindings(t, host1, "mtu-black-hole host2"), "32 of 32 paths", "may send 1450 bytes, and only 1350 pass", "way to 1500")
		a.AwaitReply(t, b.IPv4)
		a.Sh(t, fmt.Sprintf("ping -c 1 -w 30 -M do -s %d %s", 1350-28, b.IPv4))
	})
	t.Run("a blocked UDP port", func(t *testing.T) {
		filter(t, leaf2, "forward", "udp dport 4789 drop")
		rig.Mentions(t, expectFindings(t, host1, "udp-blocked host2"), "UDP port 4789")
		rig.Eventually(t, "a trace ends in the fabric", func() bool {
			host1.Weft(t, "paths", "host2") // which has it probed, as traffic would
			return strings.HasPrefix(host1.Trace(t, a.Path, b.IPv4.String()).Text, "dropped in the fabric: host2 answers the probes of host1 on no path")
		})
	})
	t.Run("a host's firewall", func(t *testing.T) {
		filter(t, host2.Node, "input", "udp dport 4789 drop")
		host2.Sh(t, "nft add rule inet fault c tcp dport 7462 reject")
		expectFindings(t, host2, "firewall host1 host3")
		expectFindings(t, host1, "peer-firewall host2", "tcp-blocked host2")
	})
	t.Run("a silent link", func(t *testing.T) {
		rig.Check(t, c.Lab.CutSilently("leaf2", "spine1"))
		defer func() { rig.Check(t, c.Lab.Mend("leaf2", "spine1")) }()
		rig.Mentions(t, expectFindings(t, host1, "dead-path host2"), " of 32 paths")
	})
	t.Run("an offload", func(t *testing.T) {
		damage(t, host1.Node, "ethtool -K eth0 rx off", "ethtool -K eth0 rx on")
		rig.Mentions(t, host1.Fails(t, 1, "weft", "doctor"), "offload: eth0", "ethtool -K eth0 rx on", "1 finding.")
	})
	t.Run("a kernel without TAPs", func(t *testing.T) {
		rig.Mentions(t, host1.Fails(t, 1, "unshare", "--mount", "sh", "-ec", "mount -t tmpfs none /dev/net; weft doctor"), "kernel: ", "modprobe tun")
	})
	t.Run("a small uplink", func(t *testing.T) {
		damage(t, host1.Node, "ip link set eth0 mtu 1400", "ip link set eth0 mtu 1500")
		rig.Eventually(t, "the agent warns", func() bool { return host1.Warning(t, "mtu") != "" })
		rig.Mentions(t, expectFindings(t, host1, "mtu", "mtu"), "acme/web", "acme/db")
	})
	t.Run("no agent", func(t *testing.T) {
		host2.Agent.Kill(t)
		awaitOffline(t, c, host2)
		rig.Mentions(t, expectFindings(t, host2, "no-agent"), "guests keep talking")
		rig.Mentions(t, host2.Fails(t, 1, "weft", "doctor", "--data-dir", t.TempDir()), "not-joined: ", "were not checked")
		rig.Eventually(t, "host1 has no warning", func() bool { return len(host1.Status(t).Warnings) == 0 })
		expectFindings(t, host1, "peer-agent-down host2")
	})
	host2.Agent.Start(t, "--metrics-listen", metricsAt)
	t.Run("no server", func(t *testing.T) {
		c.Server.Stop(t)
		expectFindings(t, host1, "no-server")
	})
	c.Server.Start(t, "--metrics-listen", metricsAt)
	c.WaitHealthy(t)
	c.Settle(t)
	expectSound(t, c)
	t.Run("metrics", func(t *testing.T) { testMetrics(t, c, host2, b, a) })

	t.Run("a wrong VLAN and a dead peer", func(t *testing.T) {
		// To a port, another VLAN is a bridge that its router is not on.
		leaf2.Sh(t, "ip address flush dev host2; ip link add other up type bridge; ip link set host2 master other")
		host3.Agent.Kill(t)
		host3.Sh(t, "ip link set "+lab.NIC+" down")
		awaitOffline(t, c, host3)
		t.Run("inside", func(t *testing.T) {
			t.Parallel()
			rig.Mentions(t, expectFindings(t, host2, "wrong-vlan host1 host3"), "172.16.2.1 does not answer ARP")
		})
		t.Run("outside", func(t *testing.T) {
			t.Parallel()
			expectFindings(t, host1, "peer-cut-off host2", "peer-down host3")
		})
	})
	t.Run("a revoked certificate", func(t *testing.T) {
		c.Weft(t, "host", "delete", "host3")
		expectFindings(t, host3, "no-agent", "certificate")
	})
}

func awaitOffline(t *testing.T, c *rig.Cluster, h *rig.Host) {
	t.Helper()
	rig.Eventually(t, "the server misses "+h.Name, func() bool {
		hosts, err := lab.Query[[]struct{ Online bool }](rig.Context(t), c.Server.Node, "get", "hosts", h.Name)
		rig.Check(t, err)
		return !hosts[0].Online
	})
}

// testDoctorInMode needs a leaf-spine of two spines and three leaves.
func testDoctorInMode(t *testing.T, c *rig.Cluster) {
	c.Settle(t)
	if expectSound(t, c); c.Options.Partial {
		return
	}
	mode := c.Options.Mode
	t.Run("one narrow link", func(t *testing.T) {
		damage(t, c.Node(t, "leaf2"), "ip link set spine2 mtu 1400", "ip link set spine2 mtu 1500")
		text := expectFindings(t, c.Hosts[0], "mtu-black-hole host2")
		// A veth takes 4 bytes more than its MTU, for a tag. Labels are gone by then, but for one.
		size, _ := strconv.Atoi(regexp.MustCompile(`which is (\d+)`).FindStringSubmatch(text)[1])
		if size < 1400 || size > 1412 {
			t.Errorf("a link with an MTU of 1400 is said to carry %d", size)
		}
		if mode != model.ModeVLB && mode != model.ModePortLand {
			rig.Mentions(t, text, "1 of 2 paths", "suspect leaf2:spine2 - spine2:leaf2")
		}
	})
	if mode == model.ModeSPAIN {
		t.Run("a port without the VLANs", func(t *testing.T) {
			const tagged = "table=0,in_port=host1,vlan_tci=0x1000/0x1000"
			damage(t, c.Node(t, "leaf1"), "ovs-ofctl add-flow weft0 priority=9,"+tagged+",actions=drop", "ovs-ofctl --strict del-flows weft0 priority=9,"+tagged)
			rig.Mentions(t, expectFindings(t, c.Hosts[0], "wrong-vlan host2 host3"), "untagged packets reach")
		})
	}
}
