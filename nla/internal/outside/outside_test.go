package outside

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"weft/internal/model"
	"weft/internal/nstest"
)

func port(a netip.Addr, n uint16) netip.AddrPort { return netip.AddrPortFrom(a, n) }

func TestCarries(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.host.sh("iptables -P FORWARD DROP; ip6tables -P FORWARD DROP")
	l.want(allExits())
	for _, s := range sides {
		l.guests.call(s.transit, l.world, s.web).from(s.host)
		l.guests.call(s.transit, l.world, s.gateway).from(s.host)
		for _, public := range []netip.Addr{s.public, s.routed} {
			l.guests.call(public, l.world, s.web).from(public)
			l.world.call(s.web, l.guests, public).from(s.web)
			l.guests.call(s.public2, l.guests, public).from(s.public2)
			if sources := l.tracked(public); sources != nil {
				t.Errorf("conntrack has connections of %s, from %s", public, sources)
			}
			l.guests.call(s.transit, l.guests, public).from(s.host)
		}

		// Two guests use a port of the host's, and send more than the way back carries.
		large, web := strings.Repeat("x", 1440), l.world.udp(port(s.web, 53))
		for _, transit := range []netip.Addr{s.transit, s.transit2} {
			guest := l.guests.udp(port(transit, 123))
			send(t, guest, web, "hello")
			from := receive(t, web, "hello")
			if from.Addr() != s.host || from.Port() < 32768 {
				t.Errorf("%s became %s", guest.LocalAddr(), from)
			}
			eventually(t, "the world has learnt the MTU", func() bool {
				_, err := web.WriteToUDPAddrPort([]byte(large), from)
				nstest.Check(t, err)
				return strings.Contains(l.world.sh("ip route get %s from %s", s.host, s.web), fmt.Sprint("mtu ", guestMTU))
			})
			_, err := web.WriteToUDPAddrPort([]byte(large), from)
			nstest.Check(t, err)
			receive(t, guest, large)
		}

		for _, c := range []struct {
			from, to netip.Addr
			via      string
		}{
			{s.public, s.web, fmt.Sprintf("via %s dev dmz", s.gateway)},
			{s.transit, s.spare, "dev dmz"},
			{s.transit, s.web, "dev eth0"},
			{s.routed, s.web, "dev eth0"},
		} {
			if got := l.host.sh("ip route get %s from %s iif weft-out", c.to, c.from); !strings.Contains(got, c.via) {
				t.Errorf("the route is %q, want %q", got, c.via)
			}
		}
	}
	if got := l.guests.sh("nstat -asz IcmpInRedirects Icmp6InRedirects | awk '/Red/ {print $2}'"); got != "0\n0" {
		t.Errorf("guests got redirects: %q", got)
	}
	if got := l.host.sh("cd /proc/sys/net/ipv4/conf; cat lo/rp_filter default/rp_filter"); got != "1\n1" {
		t.Errorf("other devices' rp_filter is %q, want it strict as before", got)
	}
}

// Each forbidden datagram is followed by one that must arrive first. No agent runs, so iptables is alone.
func TestRefuses(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.host.sh("echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter")
	l.want(allExits())
	l.stop()
	for _, s := range sides {
		host, web := l.host.udp(port(s.host, 22)), l.world.udp(port(s.web, 53))
		guest, public := l.guests.udp(port(s.transit, 1000)), l.guests.udp(port(s.public, 1000))
		l.guests.call(s.transit, l.world, s.web) // so that nothing waits for a neighbour

		send(t, guest, host, "to the host")
		send(t, public, host, "to the host")
		send(t, web, host, "allowed")
		receive(t, host, "allowed")

		l.world.sh("ip route add %s via %s; ip address add %s dev lo", s.transit, s.host, s.transit2)
		send(t, web, guest, "straight to a transit address")
		send(t, l.world.udp(port(s.transit2, 1000)), public, "from a transit address")
		send(t, web, public, "allowed")
		receive(t, public, "allowed")

		l.host.sh("%s -t raw -A PREROUTING -p udp --sport 1001 -j CT --notrack", s.iptables)
		send(t, l.guests.udp(port(s.transit, 1001)), web, "beyond NAT")
		send(t, guest, web, "allowed")
		_, err := web.WriteToUDPAddrPort([]byte("reply"), receive(t, web, "allowed"))
		nstest.Check(t, err)
		receive(t, guest, "reply")
	}
}

func TestAnnounces(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	for _, s := range sides {
		l.world.sh("ip neighbour add %s dev dmz lladdr 02:00:00:00:00:99 nud stale", s.public)
		l.host.sh("ip neighbour add proxy %s dev dmz", s.spare)
	}
	pointAt := func(mac string) {
		for _, s := range sides {
			eventually(t, "the router has "+s.public.String()+" at "+mac, func() bool {
				return strings.Contains(l.world.sh("ip neighbour show %s", s.public), mac)
			})
		}
	}
	l.host.sh("ip link set dmz address 02:00:00:00:00:0a")
	l.want(allExits())
	pointAt("02:00:00:00:00:0a")
	l.host.sh("ip link set dmz address 02:00:00:00:00:0b")
	pointAt("02:00:00:00:00:0b")

	l.want(exitsBut(sides[0].public, sides[1].public))
	proxies := strings.Fields(l.host.sh("ip neighbour show proxy | cut -d' ' -f1"))
	for _, s := range sides {
		if slices.Contains(proxies, s.public.String()) || !slices.Contains(proxies, s.public2.String()) || !slices.Contains(proxies, s.spare.String()) {
			t.Errorf("the host answers for %s; want %s and the operator's %s, but not %s", proxies, s.public2, s.spare, s.public)
		}
	}
}

func (l *lab) repairs(damages ...string) {
	l.want(allExits())
	sound := l.kernel()
	var calls []call
	for _, s := range sides {
		calls = append(calls, l.guests.call(s.transit, l.world, s.web), l.world.call(s.web, l.guests, s.public))
	}
	for _, damage := range damages {
		l.Log(damage)
		l.host.sh("%s", damage)
		for _, c := range calls {
			c.talk() // at once, while the rules are missing
		}
		eventually(l.T, "all is back", func() bool { return l.kernel() == sound })
		for _, s := range sides {
			l.guests.call(s.transit2, l.world, s.web).from(s.host)
		}
	}
}

const flushAll = "for c in iptables ip6tables; do for t in filter nat raw; do $c -w -t $t -F; $c -w -t $t -X || true; done; done"

func TestRepairsTheFirewall(t *testing.T) {
	t.Parallel()
	newLab(t).repairs("nft flush ruleset", flushAll, `printf '*nat\nCOMMIT\n' | iptables-restore`, "iptables -I WEFT-FORWARD -j DROP")
}

func TestRepairsRoutes(t *testing.T) {
	t.Parallel()
	newLab(t).repairs(
		"for v in -4 -6; do ip $v route flush table all proto 120; ip $v rule delete priority 32002; done",
		"ip link set dmz down; ip link set dmz up",
		"echo 0 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding",
	)
}

// onPath returns a folder with links to programs.
func onPath(t *testing.T, links map[string]string) (dir string) {
	dir = t.TempDir()
	for name, program := range links {
		path, err := exec.LookPath(program)
		nstest.Check(t, err)
		nstest.Check(t, os.Symlink(path, filepath.Join(dir, name)))
	}
	return dir
}

func TestLegacyIptables(t *testing.T) {
	l := newLab(t)
	t.Setenv("XTABLES_LOCKFILE", filepath.Join(t.TempDir(), "lock"))
	t.Setenv("PATH", onPath(t, map[string]string{
		"iptables": "iptables-legacy", "iptables-save": "iptables-legacy-save",
		"ip6tables": "ip6tables-legacy", "ip6tables-save": "ip6tables-legacy-save",
	})+":"+os.Getenv("PATH"))
	pristine := l.kernel()
	l.repairs(flushAll)
	l.want(nil)
	if diff := cmp.Diff(pristine, l.kernel()); diff != "" {
		t.Error(diff)
	}
}

func TestWithoutIptables(t *testing.T) {
	l := newLab(t)
	path, bin := os.Getenv("PATH"), onPath(t, nil)
	t.Setenv("PATH", bin)
	l.want(nil)
	nstest.Check(t, Remove())
	if err := l.try(allExits()); err == nil || !strings.Contains(err.Error(), "need iptables") || l.Trouble() == nil {
		t.Errorf("got %v, want to be told to install iptables", err)
	}

	// These note how they are called.
	for _, s := range sides {
		script := fmt.Sprintf("#!/bin/sh\necho \"$*\" >>%s/calls\nPATH=%s exec %s \"$@\"\n", bin, path, s.iptables)
		nstest.Check(t, os.WriteFile(filepath.Join(bin, s.iptables), []byte(script), 0o755))
	}
	l.want(exitsBut(sides[0].transit2, sides[1].public2))
	l.stop()

	// The next agent is a bare host, whose tries the test can tell apart.
	h := newHost(l.log)
	defer h.close()
	nstest.Check(t, h.apply(*l.wanted))
	calls, err := os.ReadFile(bin + "/calls")
	nstest.Check(t, err)
	nstest.Check(t, os.Remove(bin+"/calls"))
	if n := strings.Count(string(calls), "-A WEFT-INPUT"); n != len(sides) {
		t.Errorf("a chain was written %d times, want once in each family", n)
	}
	h.stopWatching() // to forget the events of its own making
	nstest.Check(t, h.apply(State{Ifindex: l.wanted.Ifindex, Exits: exitsBut(sides[1].transit, sides[0].public)}))
	if calls, err := os.ReadFile(bin + "/calls"); err == nil {
		t.Errorf("a change of exits ran iptables:\n%s", calls)
	}
}

func TestLifeCycle(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	pristine := l.kernel()
	l.want(allExits())
	sound := l.kernel()
	var calls []call
	for _, s := range sides {
		calls = append(calls, l.guests.call(s.transit, l.world, s.web))
		l.guests.call(s.transit2, l.world, s.web)
	}

	l.stop()
	l.start()
	nstest.Check(t, l.Wait(t.Context()))
	l.want(allExits())
	if diff := cmp.Diff(sound, l.kernel()); diff != "" {
		t.Error("after a restart:", diff)
	}
	smaller := exitsBut(sides[0].transit2, sides[1].transit2)
	for i := range smaller {
		smaller[i].MTU = 1300
	}
	l.want(smaller)
	for i, s := range sides {
		calls[i].talk()
		if l.tracked(s.transit2) != nil {
			t.Errorf("%s is gone, but its connections are not", s.transit2)
		}
		if got := l.host.sh("ip route get %s", s.transit); !strings.Contains(got, "mtu 1300") {
			t.Errorf("the route is %q, want the new MTU", got)
		}
	}

	l.want(nil)
	if diff := cmp.Diff(pristine, l.kernel()); diff != "" || strings.Contains(l.host.sh("nft list tables"), "weft") {
		t.Error("without exits:", diff, l.host.sh("nft list tables"))
	}
	l.want(allExits())
	l.guests.call(sides[0].transit, l.world, sides[0].web)
	l.stop()
	l.host.sh("ip link delete weft-out")
	nstest.Check(t, Remove())
	if diff := cmp.Diff(pristine, l.kernel()); diff != "" || l.tracked(sides[0].transit) != nil {
		t.Error("after Remove:", diff, l.tracked(sides[0].transit))
	}
}

func TestForgetsFlowsThatMissedNAT(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.want(allExits())
	l.stop()
	l.host.sh("iptables -t nat -F; ip6tables -t nat -F")
	for _, s := range sides {
		guest, web := l.guests.udp(port(s.transit, 1000)), l.world.udp(port(s.web, 53))
		send(t, guest, web, "early")
		receive(t, web, "early")
		defer func() {
			send(t, guest, web, "late")
			if from := receive(t, web, "late"); from.Addr() != s.host {
				t.Errorf("the flow still comes from %s", from)
			}
		}()
	}
	l.start()
	l.want(allExits())
}

func TestForwardsOnlyWhatIsUsed(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	const read = "cd /proc/sys/net; echo $(cat ipv4/ip_forward ipv6/conf/all/forwarding ipv6/conf/eth0/accept_ra ipv6/conf/dmz/accept_ra)"
	l.host.sh("echo 0 >/proc/sys/net/ipv6/conf/dmz/accept_ra")
	for _, step := range []struct {
		exits []Exit
		want  string
	}{
		{nil, "0 0 1 0"},
		{[]Exit{{Address: sides[0].transit}}, "1 0 1 0"},
		{[]Exit{{Address: sides[1].transit}}, "1 1 2 0"},
	} {
		if l.want(step.exits); l.host.sh(read) != step.want {
			t.Errorf("with %v, forwarding and accept_ra are %q, want %q", step.exits, l.host.sh(read), step.want)
		}
	}
}

func TestMasqueradesToAPoolWithoutAnExitThere(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.host.sh("ip address add 10.0.0.1 dev lo; ip address add 2001:db8:2:1::1 dev lo") // unknown to the world
	l.want([]Exit{{sides[0].transit, guestMTU, nil}, {sides[1].transit, guestMTU, nil}})
	for _, s := range sides {
		l.guests.call(s.transit, l.world, s.gateway).from(s.host)
		if got := l.host.sh("ip neighbour show %s dev dmz", s.gateway); !strings.Contains(got, "lladdr") {
			t.Errorf("the call to %s did not leave by the pool's interface", s.gateway)
		}
	}
}

func TestMissingInterface(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	s, pool := sides[0], &model.PublicPool{Name: "dmz", Interface: "eth2", Subnets: dmz.Subnets}
	err := l.try([]Exit{{s.public, guestMTU, pool}, {s.transit, guestMTU, nil}})
	if err == nil || !strings.Contains(err.Error(), `pool dmz is on interface "eth2", which this host lacks`) {
		t.Errorf("got %v, want the interface named", err)
	}
	l.guests.call(s.transit, l.world, s.web)
	l.host.sh("ip link set dmz down; ip link set dmz name eth2 up")
	eventually(t, "the trouble is over", func() bool { return l.Trouble() == nil })
	l.world.call(s.web, l.guests, s.public)
}

func TestOwnAddresses(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.host.sh("ip address add 10.0.0.1 dev lo; ip address add 192.0.2.1 dev dmz; ip address add 169.254.0.1/16 dev dmz")
	got, err := OwnAddresses()
	nstest.Check(t, err)
	if want := []netip.Addr{addr("10.0.0.1"), sides[0].host, sides[1].host}; !slices.Equal(got, want) {
		t.Errorf("got %s, want %s", got, want)
	}
}
