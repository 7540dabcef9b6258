package vmtest

import (
	"net/netip"
	"os"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// standInLibvirt notes how weft was when it started.
const standInLibvirt = `[Service]
ExecStartPre=sh -c 'weft status; echo $$? >/run/status-before-libvirt'
ExecStart=sleep infinity
[Install]
WantedBy=multi-user.target
`

// A site is two machines whose operator follows the guide.
type site struct {
	*guide
	segment  *rig.Segment
	old, new string // folders of packages
	a, b     *rig.Container
	pristine string // the state of a kernel without weft
}

func TestInstall(t *testing.T) {
	s := &site{guide: readGuide(t), segment: rig.NewSegment(t), old: t.TempDir(), new: t.TempDir()}
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"build", s.build},
		{"install", s.install},
		{"mistakes", s.mistakes},
		{"start", s.start},
		{"again", s.again},
		{"servers", s.servers},
		{"traffic", s.traffic},
		{"outside", s.outside},
		{"privileges", s.privileges},
		{"switch", s.switching},
		{"upgrade", s.upgrade},
		{"watchdog", s.watchdog},
		{"reboot", s.reboot},
		{"replace", s.replace},
		{"retire", s.retire},
		{"remove", s.remove},
		{"reinstall", s.reinstall},
		{"rpm", s.rpm},
		{"from a clone", s.fromClone},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
	s.checkAllRan(t)
}

func (s *site) build(t *testing.T) {
	script := strings.Join(s.take(t, "Build the package", "In a clone, with Go"), "") + "make rpm"
	inClone(t, script, "OUT="+s.old, "VERSION=v0.1.0")
	inClone(t, script, "OUT="+s.new, "VERSION=v0.2.0")
	checkContents(t, s.old, "0.1.0", "amd64")
}

// boot starts a machine that has the packages in its /root, and runs libvirt's stand-in.
func (s *site) boot(t *testing.T, name, address string) *rig.Container {
	h := s.segment.Boot(t, name, netip.MustParsePrefix(address))
	inClone(t, `cp "$OLD"/weft*.* "$HOST"; cp -r "$NEW" "$HOST/new"; cp -r dist "$HOST"`, "OLD="+s.old, "NEW="+s.new, "HOST="+h.Path("/root"))
	rig.Check(t, os.WriteFile(h.Path("/etc/apt/apt.conf.d/yes"), []byte("APT::Get::Assume-Yes true;\n"), 0o644))
	rig.Check(t, os.WriteFile(h.Path("/etc/systemd/system/libvirtd.service"), []byte(standInLibvirt), 0o644))
	h.Sh(t, "rm -rf /var/lib/apt/lists/*; systemctl enable libvirtd")
	return h
}

func (s *site) install(t *testing.T) {
	s.a, s.b = s.boot(t, "host-a", "192.0.2.1/24"), s.boot(t, "host-b", "192.0.2.2/24")
	s.pristine = kernelState(t, s.a)
	s.a.Sh(t, "systemctl start libvirtd")
	s.follow(t, "Install it", s.a, s.b)
	if now := kernelState(t, s.a); now != s.pristine {
		t.Errorf("installing started something:\n%s", now)
	}
	if faults := s.a.Sh(t, "systemd-analyze verify --man=no weft-agent.service weft-server.service weft-switch.service"); faults != "" {
		t.Error(faults)
	}
}

func (s *site) mistakes(t *testing.T) {
	failsSaying(t, s.a, "setpriv --reuid nobody weft init", "sudo")
	failsSaying(t, s.a, "weft init --uplink eth9", `no device "eth9"`, "eth0 (192.0.2.1)")
	failsSaying(t, s.a, "weft init --advertise 'a b'", `--advertise: "a b"`)
	failsSaying(t, s.b, "weft join", "needs a token")
	failsSaying(t, s.b, "weft join weft1_abc", "cut short")
	failsSaying(t, s.b, "weft join --server", "--role server")

	s.a.Sh(t, "echo 'listen: 198.51.100.9' >/etc/weft/server.yaml")
	failsSaying(t, s.a, "weft init", "weft-server did not start", "not an address of this machine")
	s.a.Sh(t, "rm /etc/weft/server.yaml")
}

func (s *site) start(t *testing.T) {
	// As on any libvirt host.
	s.a.Sh(t, "ip link add virbr0 up type bridge; ip address add 192.168.122.1/24 dev virbr0")
	mentions(t, s.follow(t, "Start the cluster", s.a),
		"on eth0 (192.0.2.1)", "4789/udp and 7462/tcp", "7460/tcp", "7461/tcp", "systemctl restart libvirtd", "weft join weft1_")
	s.a.Sh(t, "ip link delete virbr0")
	mentions(t, s.follow(t, "Start the cluster", s.b), "Host host-b is ready", "libvirt needs no restart")
	for _, h := range []*rig.Container{s.a, s.b} {
		h.Sh(t, "weft status")
		if files := h.Sh(t, "grep -rlsF "+s.token+" /etc /run /var /tmp /root || true"); files != "" {
			t.Errorf("%s has the token in %s", h.Name, files)
		}
	}
}

func (s *site) again(t *testing.T) {
	const starts = "systemctl show --property InvocationID weft-agent weft-server; cat /etc/weft/* /var/lib/weft/agent/host.yaml"
	before := s.a.Sh(t, starts) + s.b.Sh(t, starts)
	mentions(t, s.run(t, s.a, "systemctl restart libvirtd; weft init -o json"), `"restart": []`, `"token": "weft1_`)
	s.run(t, s.b, "weft join TOKEN --replace; echo TOKEN | weft join --token-file /dev/stdin")
	failsSaying(t, s.b, "weft join --name host-c", `has joined as "host-b"`)
	failsSaying(t, s.b, "weft init", "cluster of another server", "192.0.2.1:7460")
	if s.a.Sh(t, starts)+s.b.Sh(t, starts) != before {
		t.Error("a daemon was started, or a file was changed")
	}
}

func (s *site) servers(t *testing.T) {
	const files = "ls /var/lib/weft/server"
	failsSaying(t, s.b, "weft join --server "+s.token, "admits a host, but no server")
	s.b.Sh(t, "! "+files+" | grep 'ca.pem\\|token'")

	// Its first address is one that host-a advertises too.
	s.b.Sh(t, "ip link add virbr0 up type bridge; ip address add 192.168.122.1/24 dev virbr0; echo 'advertise: [192.168.122.1, 192.0.2.2]' >/etc/weft/server.yaml")
	mentions(t, s.follow(t, "Add a server", s.a, s.b), "also the server host-b", "7461/tcp")
	s.run(t, s.b, "weft join --server; [ $(weft get servers | grep -c 'voter.*healthy') = 2 ]; ! "+files+" | grep token")
	s.follow(t, "Remove a server", s.a)
	awaitSuccess(t, s.b, "systemctl is-active weft-server | grep -x inactive")
	s.follow(t, "Remove a server", s.b)
	s.b.Sh(t, "ip link delete virbr0; rm /etc/weft/server.yaml")
}

func (s *site) traffic(t *testing.T) {
	s.follow(t, "Make a network", s.a)
	s.follow(t, "Try it without a VM", s.a, s.b)
	mentions(t, s.follow(t, "See how it is", s.a), "host-b", "v0.1.0", "agent started")
	withoutLoss(t, s.b, func() {
		s.follow(t, "Change a setting", s.b)
		s.follow(t, "Back up", s.a)
	})
}

// outside has the agents run iptables from inside their sandbox: host-b the legacy one.
func (s *site) outside(t *testing.T) {
	const web = "198.51.100.80"
	s.segment.Sh(t, "ip address add 192.0.2.254/24 dev br0; ip address add "+web+" dev br0; ip link set lo up")
	s.b.Sh(t, `systemctl stop weft-agent
		for table in filter nat; do iptables -t $table -F; iptables -t $table -X; done
		update-alternatives --set iptables /usr/sbin/iptables-legacy; rm -f /run/xtables.lock
		systemctl start weft-agent`)
	for _, h := range []*rig.Container{s.a, s.b} {
		h.Sh(t, "ip route add default via 192.0.2.254")
		for _, first := range []string{"true", "iptables -w -t nat -F"} {
			h.Sh(t, first)
			awaitSuccess(t, h, "ip netns exec guest ping -c 1 -W 0.2 "+web)
		}
		h.Sh(t, "weft status; ! journalctl -u weft-agent | grep 'busy connections'")
	}
}

func (s *site) privileges(t *testing.T) {
	agent, server := unitProperty(t, s.a, "weft-agent", "MainPID"), unitProperty(t, s.a, "weft-server", "MainPID")
	mentions(t, s.a.Sh(t, "stat -c 'user %U' /proc/"+server+"; cat /proc/"+server+"/status"), "user weft", "CapBnd:\t0000000000000000")
	mentions(t, s.a.Sh(t, "cat /proc/"+agent+"/status"), "CapBnd:\t000000c000003000")
	asAgent := "nsenter --mount --target " + agent + " sh -c "
	s.a.Sh(t, asAgent+"'echo 1 >/proc/sys/net/ipv6/conf/guest0/disable_ipv6'")
	failsSaying(t, s.a, asAgent+"'touch /etc/weft/agent.yaml'", "Read-only")
}

func (s *site) upgrade(t *testing.T) {
	server := unitProperty(t, s.a, "weft-server", "MainPID")
	withoutLoss(t, s.b, func() {
		s.follow(t, "Upgrade", s.a, s.b)
		awaitSuccess(t, s.a, "[ $(weft get hosts | grep -c 'online *v0.2.0') = 2 ]")
	})
	if unitProperty(t, s.a, "weft-server", "MainPID") == server {
		t.Error("the old server still runs")
	}
}

func (s *site) watchdog(t *testing.T) {
	units := []string{"weft-server", "weft-agent"}
	for _, unit := range units {
		s.a.Sh(t, `dir=/run/systemd/system/`+unit+`.service.d; mkdir $dir; printf '[Service]\nWatchdogSec=4\n' >$dir/short.conf`)
	}
	s.a.Sh(t, "systemctl daemon-reload; systemctl restart weft-server weft-agent")
	for _, unit := range units {
		pid, fed := unitProperty(t, s.a, unit, "MainPID"), map[string]bool{}
		rig.Eventually(t, unit+" feeds its watchdog", func() bool {
			fed[unitProperty(t, s.a, unit, "WatchdogTimestampMonotonic")] = true
			return len(fed) > 2
		})
		if unitProperty(t, s.a, unit, "MainPID") != pid {
			t.Fatalf("%s was restarted while it worked", unit)
		}
	}
	withoutLoss(t, s.b, func() {
		s.a.Sh(t, "systemctl kill --signal STOP weft-server weft-agent")
		for _, unit := range units {
			awaitSuccess(t, s.a, "systemctl is-active "+unit+"; systemctl show "+unit+" | grep NRestarts=[1-9]")
		}
	})
	s.a.Sh(t, "rm -r /run/systemd/system/weft-*; systemctl daemon-reload; systemctl restart weft-server weft-agent")
}

func (s *site) reboot(t *testing.T) {
	s.a.PowerOff(t)
	s.b.PowerOff(t)
	s.b.Start(t)
	if status := s.b.Sh(t, "cat /run/status-before-libvirt"); status != "3" {
		t.Errorf("before libvirt started, weft status ended with %s, want 3: forwarding without a server", status)
	}
	s.a.Start(t)
	awaitSuccess(t, s.b, "weft status")
	s.follow(t, "Try it without a VM", s.a, s.b)
}

func (s *site) replace(t *testing.T) {
	old := s.b
	old.PowerOff(t)
	s.b = s.boot(t, "host-b", "192.0.2.3/24")
	s.follow(t, "Install it", s.b)
	awaitSuccess(t, s.a, "weft get hosts host-b | grep offline")
	failsSaying(t, s.b, "weft join "+s.token, "--replace")
	s.follow(t, "Replace a host", s.a, s.b)
	s.follow(t, "Try it without a VM", s.b)

	old.Start(t)
	awaitSuccess(t, old, "weft status | grep 'deleted or replaced'")
	failsSaying(t, old, "weft join --replace "+s.token, "is online")
	old.PowerOff(t)
}

func (s *site) retire(t *testing.T) {
	const ping = "ip netns exec guest ping -c 1 -W 0.2 10.0.1.10"
	failsSaying(t, s.a, "weft host delete host-b", "acme/web/b", "--force")
	s.a.Sh(t, "! weft drops | grep unknown-host")
	s.follow(t, "Retire a host", s.a)
	rig.Eventually(t, "host-a drops host-b's packets", func() bool {
		_, err := s.b.Try(ping)
		return err != nil && strings.Contains(s.a.Sh(t, "weft drops"), "unknown-host")
	})
	awaitSuccess(t, s.b, "weft status | grep 'deleted or replaced'")

	const key = "sha256sum /var/lib/weft/agent/host.key"
	revoked := s.b.Sh(t, key)
	s.run(t, s.b, "weft join TOKEN; weft port attach acme/web/b --dev guest0")
	if s.b.Sh(t, key) == revoked {
		t.Error("the host came back with its revoked key")
	}
	awaitSuccess(t, s.b, ping)
}

func (s *site) remove(t *testing.T) {
	s.a.Sh(t, "cp /etc/libvirt/hooks/qemu.d/weft hook; cp /etc/xen/scripts/vif-weft vif")
	for _, h := range []*rig.Container{s.a, s.b} {
		leavesKernelClean(t, h, s.pristine, func() { s.follow(t, "Remove the package", h) })
		mentions(t, h.Sh(t, "ip link show guest0"), "state DOWN")
	}
	s.a.Sh(t, "echo '<domain/>' | ./hook guest start begin -; ./vif online type_if=vif")
}

func (s *site) reinstall(t *testing.T) {
	s.follow(t, "Install it", s.a, s.b)
	s.run(t, s.a, "weft init; weft get ports acme/web/a")
	s.b.Sh(t, "weft join; apt-get purge weft; test ! -e /etc/weft; test ! -e /var/lib/weft")
}

// lifeCycle has host-b install, upgrade and remove weft by other means than apt.
func (s *site) lifeCycle(t *testing.T, install, upgrade, remove string) {
	awaitSuccess(t, s.a, "weft get hosts host-b | grep offline")
	s.run(t, s.b, "umask 077; "+install+"; weft join TOKEN --replace")
	agent := unitProperty(t, s.b, "weft-agent", "MainPID")
	s.b.Sh(t, upgrade+"; systemctl is-active weft-agent; systemctl is-enabled weft-agent")
	if unitProperty(t, s.b, "weft-agent", "MainPID") == agent {
		t.Error("the old agent still runs")
	}
	leavesKernelClean(t, s.b, s.pristine, func() { s.b.Sh(t, remove) })
}

// On Debian, rpm does not know that systemd is installed.
func (s *site) rpm(t *testing.T) {
	s.lifeCycle(t, "rpm -i --nodeps weft-*.rpm", "rpm -U --nodeps new/weft-*.rpm", "rpm -e weft")
}

func (s *site) fromClone(t *testing.T) {
	s.lifeCycle(t, "dist/install install new/amd64", "dist/install install new/amd64", "dist/install uninstall new/amd64")
}
