package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
)

// These tests need no daemon. Those that do are in vmtest.

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func labDir(t *testing.T) string {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	parent, err := os.MkdirTemp("", "")
	check(t, err)
	dir := filepath.Join(parent, "a lab") // the mount table escapes the space
	t.Cleanup(func() { check(t, errors.Join(Down(dir), os.RemoveAll(parent))) })
	return dir
}

func newLab(t *testing.T, config Config) *Lab {
	t.Helper()
	config.Dir, config.Binary = labDir(t), "/bin/false"
	l, err := New(t.Context(), config)
	check(t, err)
	return l
}

func TestHostsReachEachOther(t *testing.T) {
	for name, config := range map[string]Config{
		"leaf-spine": {Topology: LeafSpine(2, 3)},
		"fat tree":   {Topology: FatTree(4)},
		"mesh":       {Topology: Mesh(5)},
		"frr":        {Topology: LeafSpine(2, 3), Switches: SwitchFRR},
		"flat":       {Topology: Flat(3)},
		"bridge":     {Topology: LeafSpine(1, 2), Uplink: UplinkBridge, MTU: 9000},
	} {
		t.Run(name, func(t *testing.T) {
			hosts := newLab(t, config).Nodes(KindHost)
			for _, from := range hosts {
				for _, to := range []netip.Addr{hosts[0].Address, hosts[len(hosts)-1].Address, managementAddress(0).Addr()} {
					_, err := from.Ping(patiently(t), to)
					check(t, err)
				}
			}
		})
	}
}

func TestOnlyWireModeSegments(t *testing.T) {
	for _, wire := range []bool{false, true} {
		l := newLab(t, Config{Topology: LeafSpine(1, 2), Wire: wire})
		capture, err := l.node("leaf1").Capture("host1", In)
		check(t, err)
		check(t, l.node("host1").Transfer(patiently(t), l.node("host2"), l.node("host2").Address, 1<<20))
		frames, err := capture.Frames()
		check(t, errors.Join(err, capture.Close()))
		longest := 0
		for _, frame := range frames {
			longest = max(longest, len(frame))
		}
		if longest < 1514 || (longest == 1514) != wire {
			t.Errorf("with Wire %v, the longest frame has %d bytes", wire, longest)
		}
	}
}

// crossings sends 64 flows from host1 to host2 through one socket, and counts
// those that each spine passes on.
func crossings(t *testing.T, l *Lab) (spine1, spine2 int) {
	t.Helper()
	count := func(spine string) func() int {
		capture, err := l.node("leaf2").Capture(spine, In)
		check(t, err)
		return func() (udp int) {
			frames, err := capture.Frames()
			check(t, errors.Join(err, capture.Close()))
			for _, frame := range frames {
				if frame.Packet().Layer(layers.LayerTypeUDP) != nil {
					udp++
				}
			}
			return udp
		}
	}
	count1, count2 := count("spine1"), count("spine2")
	check(t, l.node("host1").Do(func() error {
		conn, err := net.ListenUDP("udp4", nil)
		if err != nil {
			return err
		}
		defer conn.Close()
		for port := range uint16(64) {
			if _, err := conn.WriteToUDPAddrPort(nil, netip.AddrPortFrom(l.node("host2").Address, 1000+port)); err != nil {
				return err
			}
		}
		return nil
	}))
	return count1(), count2()
}

func TestCutAndMend(t *testing.T) {
	for _, kind := range []SwitchKind{SwitchLinux, SwitchFRR} {
		t.Run(string(kind), func(t *testing.T) { cutAndMend(t, newLab(t, Config{Topology: LeafSpine(2, 2), Switches: kind})) })
	}
}

func cutAndMend(t *testing.T, l *Lab) {
	expect := func(what string, ok func(spine1, spine2 int) bool) {
		t.Helper()
		// A link takes a moment to come up.
		for ctx := patiently(t); ; {
			spine1, spine2 := crossings(t, l)
			if ok(spine1, spine2) {
				return
			} else if ctx.Err() != nil {
				t.Fatalf("%s, the spines carry %d and %d of 64 flows", what, spine1, spine2)
			}
		}
	}
	spread := func(spine1, spine2 int) bool { return spine1 > 0 && spine2 > 0 && spine1+spine2 == 64 }
	expect("at first", spread)

	check(t, l.Cut("spine1", "leaf2"))
	expect("after a cut", func(spine1, spine2 int) bool { return spine1 == 0 && spine2 == 64 })
	check(t, l.Mend("leaf2", "spine1"))
	expect("once mended", spread)

	check(t, l.CutSilently("spine1", "leaf2"))
	expect("after a silent cut", func(spine1, spine2 int) bool {
		return spine1 == 0 && spine2 > 0 && (spine2 == 64) == (l.state.Switches == SwitchFRR) // only OSPF notices
	})
	check(t, l.node("leaf2").Do(func() error {
		return withDevice("spine1", func(dev netlink.Link) error {
			if net.FlagRunning&dev.Attrs().Flags == 0 {
				return errors.New("a silent cut took the carrier")
			}
			return nil
		})
	}))
	check(t, errors.Join(l.Mend("leaf2", "spine1"), l.Mend("leaf2", "spine1")))
	expect("once mended again", spread)

	check(t, l.Cut("host1", "leaf1"))
	expect("with a host cut off", func(spine1, spine2 int) bool { return spine1+spine2 == 0 })
	check(t, l.Mend("host1", "leaf1"))
	expect("with the host back", spread)
}

func TestShapingOutlastsACut(t *testing.T) {
	const size, mbit = 500_000, 20
	l := newLab(t, Config{Topology: LeafSpine(1, 2)})
	check(t, l.ShapeAll(Rate{}, Rate{Mbit: mbit}))
	check(t, errors.Join(l.Shape("spine1", "leaf2", Rate{}), l.CutSilently("leaf1", "spine1"), l.Mend("leaf1", "spine1")))
	start := time.Now()
	check(t, l.node("host1").Transfer(patiently(t), l.node("host2"), l.node("host2").Address, size))
	if got := size * 8 / 1e6 / time.Since(start).Seconds(); got > 1.1*mbit {
		t.Errorf("a link of %d Mbit/s carried %.0f", mbit, got)
	}
}

func TestDownEndsOnlyItsOwnProcesses(t *testing.T) {
	sleeper := func(l *Lab) *exec.Cmd {
		cmd := l.node("host1").Command(t.Context(), "sleep", "600")
		check(t, l.node("host1").Start(cmd))
		return cmd
	}
	doomed, other := newLab(t, Config{Topology: Flat(1)}), newLab(t, Config{Topology: Flat(1)})
	killed, spared := sleeper(doomed), sleeper(other)

	// As if the command that built it had been killed.
	check(t, os.Remove(doomed.Path(stateFile)))
	if _, err := Open(doomed.dir); err == nil || !strings.Contains(err.Error(), "half built") {
		t.Errorf("opening a half-built lab: %v", err)
	}
	check(t, Down(doomed.dir))

	if _, err := os.Stat(doomed.dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the lab's directory is still there: %v", err)
	}
	check(t, spared.Process.Signal(os.Interrupt))
	for cmd, want := range map[*exec.Cmd]string{killed: "signal: killed", spared: "signal: interrupt"} {
		if err := cmd.Wait(); err == nil || err.Error() != want {
			t.Errorf("a process ended with %v, want %s", err, want)
		}
	}
}

func TestOtherDirectoriesAreLeftAlone(t *testing.T) {
	dir := labDir(t)
	file := filepath.Join(dir, "thesis")
	check(t, errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(file, nil, 0o600)))
	if _, err := New(t.Context(), Config{Dir: dir, Topology: Flat(1)}); err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Errorf("building in a directory that is in use: %v", err)
	}
	check(t, Down(dir))
	_, err := os.Stat(file)
	check(t, err)
}

func TestFailedUpLeavesNothing(t *testing.T) {
	dir := labDir(t)
	_, err := Up(t.Context(), Config{Dir: dir, Binary: "/bin/false", Topology: Flat(1)})
	if err == nil || !strings.Contains(err.Error(), "the server ended (exit status 1)") {
		t.Errorf("with a server that fails: %v", err)
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the lab's directory is still there: %v", err)
	}
}

func TestNewerLabIsRefused(t *testing.T) {
	l := newLab(t, Config{Topology: Flat(1)})
	l.state.Version++
	check(t, l.save())
	if _, err := Open(l.dir); err == nil || !strings.Contains(err.Error(), "newer weft") {
		t.Errorf("got %v", err)
	}
}
