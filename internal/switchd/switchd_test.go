package switchd

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"weft/encap"
	"weft/internal/lldpdu"
	"weft/internal/nstest"
)

var quiet = slog.New(slog.DiscardHandler)

func TestASwitchTakesNoDeviceThatTheBoxUses(t *testing.T) {
	attrs := func(index int, name string, master, parent int) netlink.LinkAttrs {
		return netlink.LinkAttrs{Index: index, Name: name, MasterIndex: master, ParentIndex: parent, NetNsID: -1, HardwareAddr: make([]byte, 6)}
	}
	lo := attrs(1, "lo", 0, 0)
	lo.Flags = net.FlagLoopback
	links := []netlink.Link{
		&netlink.Device{LinkAttrs: lo},
		&netlink.Device{LinkAttrs: attrs(2, "eth0", 0, 0)},
		&netlink.Device{LinkAttrs: attrs(3, "bonded", 9, 0)},
		&netlink.Device{LinkAttrs: attrs(4, "trunk", 0, 0)},
		&netlink.Vlan{LinkAttrs: attrs(5, "trunk.5", 0, 4)},
		&netlink.Device{LinkAttrs: attrs(6, "swp1", 0, 0)},
		&netlink.Device{LinkAttrs: attrs(7, "swp2", 0, 0)},
		&netlink.Veth{LinkAttrs: attrs(8, "veth0", 0, 6)},
	}
	address := func(index int, ip string) netlink.Addr {
		return netlink.Addr{LinkIndex: index, IPNet: &net.IPNet{IP: net.ParseIP(ip)}}
	}
	addresses := []netlink.Addr{address(2, "192.0.2.1"), address(2, "fe80::2"), address(5, "2001:db8::1"), address(6, "fe80::1")}
	expect := func(w *watcher, addresses []netlink.Addr, want ...string) {
		t.Helper()
		var got []string
		for _, link := range w.choose(links, addresses) {
			got = append(got, link.Attrs().Name)
		}
		if !slices.Equal(got, want) {
			t.Errorf("with the patterns %q the ports are %q, want %q", w.patterns, got, want)
		}
	}
	expect(newWatcher([]string{"*"}, nil, nil, quiet), addresses, "swp1", "swp2", "veth0")
	expect(newWatcher([]string{"eth0", "swp[2-9]"}, nil, nil, quiet), addresses, "swp2")
	w := newWatcher(nil, nil, nil, quiet)
	expect(w, addresses, "swp1", "swp2")

	// After a reboot, eth0 has yet to get its address.
	expect(newWatcher(nil, w.addressed, nil, quiet), nil, "swp1", "swp2")
	expect(newWatcher([]string{"eth0"}, w.addressed, nil, quiet), nil, "eth0")

	if err := checkPatterns([]string{"swp*", "eth["}); err == nil || !strings.Contains(err.Error(), `"eth["`) {
		t.Errorf("a broken pattern gives %v", err)
	}
}

func TestTheStateFileSurvivesWhatItCan(t *testing.T) {
	f := newStateFile(filepath.Join(t.TempDir(), stateName), quiet)
	want := state{Version: stateVersion, Addressed: []string{"eth0"}, Discovery: []byte("last")}
	f.save(state{Discovery: []byte("first")})
	f.save(want)
	ended, end := context.WithCancel(t.Context())
	end()
	f.run(ended)
	if got, err := f.load(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v, want %+v", got, err, want)
	}

	nstest.Check(t, os.WriteFile(f.path, []byte(`{"version": 1, "addressed": ["eth0"], "discovery": 7}`), 0o600))
	if got, err := f.load(); err != nil || !reflect.DeepEqual(got, state{}) {
		t.Errorf("a damaged file gives %+v and %v", got, err)
	}
	nstest.Check(t, os.WriteFile(f.path, []byte(`{"version": 2, "discovery": 7}`), 0o600))
	if _, err := f.load(); err == nil || !strings.Contains(err.Error(), "newer weft") {
		t.Errorf("a newer file gives %v", err)
	}
}

func TestAHostIsGreetedAtOnceAndThenSeldom(t *testing.T) {
	var g greeting
	var got []time.Duration
	for now := time.Duration(0); now < 45*time.Second; now += 10 * time.Millisecond {
		if now >= 40*time.Second && now < 40*time.Second+300*time.Millisecond {
			g.hurry()
		}
		if g.due(now) {
			got = append(got, now/time.Millisecond)
		}
	}
	if want := []time.Duration{0, 1000, 2000, 3000, 33000, 40000, 40200, 40400}; !slices.Equal(got, want) {
		t.Errorf("frames were sent at %d ms, want %d", got, want)
	}
}

func FuzzFromStation(f *testing.F) {
	bridge := lldpdu.Frame(lldpdu.Bridge, encap.MAC{2}, "leaf1", "swp1")
	capabilities := func(c uint16) []byte { return []byte{0, byte(c), 0, byte(c)} }
	station := bytes.Replace(bridge, capabilities(layers.LLDPCapsBridge), capabilities(layers.LLDPCapsStationOnly), 1)
	if fromStation(bridge) || !fromStation(station) || !fromStation(station[:len(station)-2]) {
		f.Error("a station and a bridge are not told apart")
	}
	f.Add(bridge)
	f.Add(station)
	f.Fuzz(func(t *testing.T, frame []byte) {
		before := bytes.Clone(frame)
		if fromStation(frame) && !bytes.Contains(frame, []byte{0x88, 0xcc}) || !bytes.Equal(frame, before) {
			t.Errorf("%x is taken for a station's LLDP, or was changed", before)
		}
	})
}
