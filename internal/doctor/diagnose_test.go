package doctor

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/safchain/ethtool"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/nstest"
)

var address = netip.MustParseAddr("192.0.2.2")

func well(name model.HostName, paths ...Path) Peer {
	return Peer{Name: name, Address: address, Size: 1450, Paths: paths, TheirStack: true, OurStack: true, Call: Accepted, Exact: true}
}

func over(vlan uint16, passed int, switches ...string) Path {
	p := Path{VLAN: vlan, Passed: passed}
	for i := range switches[1:] {
		p.Links = append(p.Links, fabric.Link{A: fabric.End{Node: switches[i]}, B: fabric.End{Node: switches[i+1]}})
	}
	return p
}

func TestLinksThatCarryOtherPathsAreCleared(t *testing.T) {
	b := well("b", over(1, 1450, "l1", "s1", "l2"), over(2, 0, "l1", "s2", "l2"))
	c := well("c", over(1, 1450, "l1", "s1", "l3"), over(2, 1450, "l1", "s2", "l3"))
	found := Survey{Peers: []Peer{b, c}}.Findings()
	if expect(t, found, "dead-path", "1 of 2 paths to b, in VLAN 2; suspect l2 - s2;"); len(found[0].Hosts) != 1 {
		t.Errorf("it concerns %q", found[0].Hosts)
	}
	d := well("d", over(3, 1450, "l1", "s1", "l2", "s2", "l4"))
	expect(t, Survey{Peers: []Peer{b, c, d}}.Findings(), "wrong-vlan", "in VLAN 2, although")

	b.Paths[1].Passed, c.Paths[1].Passed, c.Exact = 1300, 256, false
	expect(t, Survey{Peers: []Peer{b, c}, Overhead: 50}.Findings(), "mtu-black-hole", "only 1300 pass, which is 1350 with the fabric's headers; suspect l1 - s2;")
}

func TestSilenceOnASegmentIsExplained(t *testing.T) {
	unheard := Peer{Name: "b", Address: address, NextHop: address, Paths: make([]Path, 2)}
	other, none := well("c", Path{Passed: 1450}), map[model.HostName]bool{}
	expect(t, Survey{Peers: []Peer{unheard, other}, Offline: none}.Findings(), "wrong-vlan", "that host's switch port")
	expect(t, Survey{Peers: []Peer{unheard}, Offline: none}.Findings(), "wrong-vlan", "both hosts' switch ports")
	expect(t, Survey{Peers: []Peer{unheard}}.Findings(), "wrong-vlan", "both hosts' switch ports")
	expect(t, Survey{Peers: []Peer{unheard, other}}.Findings(), "peer-down", "no server can say")
	expect(t, Survey{Peers: []Peer{unheard}, Offline: map[model.HostName]bool{"b": true}}.Findings(), "peer-down", "nor the servers")
	unheard.NextHop = netip.Addr{}
	expect(t, Survey{Peers: []Peer{unheard}}.Findings(), "no-next-hop", "no route")
}

func TestThousandsOfPeersShareAFinding(t *testing.T) {
	s := Survey{Unchecked: []string{"late"}}
	for i := range model.MaxHosts {
		s.Peers = append(s.Peers, well(model.HostName(fmt.Sprint("h", i)), Path{}))
	}
	found := s.Findings()
	if expect(t, found, "udp-blocked", "h0, h1, h2, h3, h4 and 4091 more:", "unchecked", "late"); len(found[0].Hosts) != model.MaxHosts {
		t.Errorf("it lists %d hosts", len(found[0].Hosts))
	}
}

func TestOffloadsThatWereTurnedOffAreFound(t *testing.T) {
	nstest.Enter(t)
	nstest.TAP(t, "nic")
	expect(t, must(Offloads("nic")))
	tool := must(ethtool.NewEthtool())
	defer tool.Close()
	nstest.Check(t, tool.Change("nic", map[string]bool{"rx-gro": false, "tx-generic-segmentation": false}))
	expect(t, must(Offloads("nic")), "offload", "ethtool -K nic gro on gso on'")
	expect(t, judgeOffloads("nic", true, map[string]ethtool.FeatureState{"rx-lro": {Active: true}}), "offload", "lro off")
}

func TestTheManualHasEachCode(t *testing.T) {
	manual := string(must(os.ReadFile("../../docs/troubleshooting.md")))
	codes := regexp.MustCompile(`Code = "(.*)"`).FindAllStringSubmatch(string(must(os.ReadFile("doctor.go"))), -1)
	if len(codes) == 0 {
		t.Fatal("there are no codes")
	}
	for _, code := range codes {
		if !strings.Contains(manual, "| `"+code[1]+"` |") {
			t.Errorf("the manual has no row for %s", code[1])
		}
	}
}
