package lldp

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lldpdu"
	"weft/internal/model"
	"weft/internal/nstest"
)

// Real lldpd is heard in vmtest.

var switchMAC = encap.MAC{2, 0, 0, 0, 1, 1}

func tlv(kind layers.LLDPTLVType, value string) []byte {
	return append([]byte{byte(kind)<<1 | byte(len(value)>>8), byte(len(value))}, value...)
}

func frame(chassis, port string, more ...[]byte) []byte {
	return slices.Concat(lldpdu.NearestBridge[:], switchMAC[:], []byte{0x88, 0xcc},
		tlv(layers.LLDPTLVChassisID, chassis), tlv(layers.LLDPTLVPortID, port), tlv(layers.LLDPTLVTTL, "\x00\x78"), bytes.Join(more, nil))
}

var (
	byMAC = "\x04" + string(switchMAC[:])
	leaf1 = tlv(layers.LLDPTLVSysName, "leaf1")
	end   = tlv(layers.LLDPTLVEnd, "")

	samples = map[string]struct {
		frame []byte
		want  model.Neighbour
	}{
		"port by name":        {frame(byMAC, "\x05swp7", leaf1, end), model.Neighbour{Chassis: switchMAC, System: "leaf1", Port: "swp7"}},
		"no End":              {frame(byMAC, "\x077"), model.Neighbour{Chassis: switchMAC, Port: "7"}},
		"port by description": {frame(byMAC, "\x03abcdef", tlv(layers.LLDPTLVPortDescription, "swp7"), end), model.Neighbour{Chassis: switchMAC, Port: "swp7"}},
		"port by MAC":         {frame(byMAC, "\x03abcdef", end), model.Neighbour{Chassis: switchMAC, Port: "61:62:63:64:65:66"}},
		"chassis MAC as text": {frame("\x0702:00:00:00:01:01", "\x05swp7", end), model.Neighbour{Chassis: switchMAC, Port: "swp7"}},
		"chassis by name":     {frame("\x07leaf1", "\x05swp7", end), model.Neighbour{System: "leaf1", Port: "swp7"}},
		"short chassis MAC":   {frame("\x04abc", "\x05swp7", leaf1, end), model.Neighbour{System: "leaf1", Port: "swp7"}},
		"bad optional TLV":    {frame(byMAC, "\x05swp7", tlv(layers.LLDPTLVMgmtAddress, "x"), leaf1, end), model.Neighbour{Chassis: switchMAC, System: "leaf1", Port: "swp7"}},
		"terminal escapes":    {frame(byMAC, "\x05\x1b[2J7\n\xff", end), model.Neighbour{Chassis: switchMAC, Port: "[2J7"}},
		"cut short":           {frame: frame(byMAC, "\x05swp7")[:20]},
		"for another group":   {frame: append([]byte{1, 0x80, 0xc2, 0, 0, 0}, frame(byMAC, "\x05swp7", end)[6:]...)},
	}
)

func TestParse(t *testing.T) {
	for name, sample := range samples {
		got, ttl, ok := parse(sample.frame)
		if got != sample.want || ok != (sample.want != model.Neighbour{}) || ok && ttl != 2*time.Minute {
			t.Errorf("%s: got %+v for %s, %v; want %+v", name, got, ttl, ok, sample.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, sample := range samples {
		f.Add(sample.frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if n, _, _ := parse(frame); n != n.Clean() {
			t.Errorf("%+v is not fit to be stored", n)
		}
	})
}

func TestNewestNeighbourIsChosen(t *testing.T) {
	var v voices
	start := time.Now()
	for i, step := range []struct {
		at, ttl    int // seconds
		port, want string
	}{
		{0, 120, "a", "a"},
		{1, 120, "b", "b"},
		{30, 120, "a", "b"},  // the other cable of a bond
		{125, 120, "a", "a"}, // b has fallen silent
		{126, 120, "b", "b"},
		{127, 0, "b", "a"}, // b says goodbye
		{128, 0, "a", ""},
	} {
		if got, _ := v.hear(model.Neighbour{Port: step.port}, time.Duration(step.ttl)*time.Second, start.Add(time.Duration(step.at)*time.Second)); got.Port != step.want {
			t.Fatalf("step %d chose %q, want %q", i, got.Port, step.want)
		}
	}
	for i := range 100 {
		v.hear(model.Neighbour{Chassis: encap.MAC{byte(i)}}, time.Hour, start)
	}
	if len(v) > maxVoices {
		t.Errorf("%d neighbours are remembered", len(v))
	}
}

func TestOnlyTheWayToTheSwitchCounts(t *testing.T) {
	const nic, bond, bridge, vlan, tap, vif, veth, other = 1, 2, 3, 4, 5, 6, 7, 8
	in := func(master int, name string) netlink.LinkAttrs {
		return netlink.LinkAttrs{Name: name, MasterIndex: master}
	}
	devices := map[int]netlink.Link{
		nic:    &netlink.Device{LinkAttrs: in(bond, "eth0")},
		bond:   &netlink.Bond{LinkAttrs: in(bridge, "bond0")},
		bridge: &netlink.Bridge{},
		vlan:   &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{ParentIndex: bridge}},
		tap:    &netlink.Tuntap{LinkAttrs: in(bridge, "vnet0")},
		vif:    &netlink.Device{LinkAttrs: in(bridge, "vif1.0")},
		veth:   &netlink.Veth{LinkAttrs: in(bridge, "veth0")},
		other:  &netlink.Device{LinkAttrs: in(0, "eth1")},
	}
	lookUp := func(i int) (netlink.Link, error) {
		if devices[i] == nil {
			return nil, os.ErrNotExist
		}
		return devices[i], nil
	}
	for _, uplink := range []int{nic, bond, bridge, vlan} {
		for device := range devices {
			if got := carries(device, uplink, lookUp); got != (device <= uplink) {
				t.Errorf("device %d under uplink %d: got %v", device, uplink, got)
			}
		}
	}
}

func TestEachUplinkHearsItsOwnSwitch(t *testing.T) {
	nstest.Enter(t)
	l, err := Listen()
	nstest.Check(t, err)
	wait := nstest.Go(t, func() error { l.Run(t.Context()); return nil })
	t.Cleanup(func() { nstest.Check(t, wait()) })

	first, toFirst := nstest.TAP(t, "first")
	second, toSecond := nstest.TAP(t, "second")
	_, toGuest := nstest.TAP(t, "guest")
	l.SetUplink(0, first.Attrs().Index)
	l.SetUplink(1, second.Attrs().Index)
	say := func(fd int, port string) error {
		_, err := unix.Write(fd, frame(byMAC, "\x05"+port, end))
		return err
	}
	nstest.Check(t, errors.Join(say(toFirst, "1"), say(toGuest, "9"), say(toSecond, "2")))
	for l.Neighbours()[1].Port != "2" {
		select {
		case <-l.Changed():
		case <-time.After(30 * time.Second):
			t.Fatalf("heard only %+v", l.Neighbours())
		}
	}
	if got := l.Neighbours()[0].Port; got != "1" {
		t.Errorf("the first uplink is on port %q, want 1", got)
	}
}
