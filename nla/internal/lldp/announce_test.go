package lldp

import (
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lldpdu"
	"weft/internal/nstest"
)

var station = Station{encap.MAC{2, 0, 0, 0, 0, 7}, "host-a", "eth1"}

func TestAHostSpeaksOftenOnlyUntilItHearsASwitch(t *testing.T) {
	h, now := herald{station: station}, time.Now()
	expect := func(when string, d time.Duration, want int) {
		t.Helper()
		got := 0
		for end := now.Add(d); now.Before(end); now = now.Add(10 * time.Millisecond) {
			if h.due(now) {
				got++
			}
		}
		if got != want {
			t.Errorf("%s, it spoke %d times in %s; want %d", when, got, d, want)
		}
	}
	expect("alone", 950*time.Millisecond, 10)
	h.hear(now)
	expect("on hearing a switch", 10*time.Millisecond, 1)
	h.hear(now)
	expect("on its answer", 29*time.Second, 0)
	expect("later", time.Minute, 2)
	h.hear(now)
	expect("when the switch speaks by itself", 10*time.Millisecond, 1)
	h = herald{}
	h.hear(now)
	expect("with static switches", time.Minute, 0)
}

func TestAHostAnnouncesItselfAsAStation(t *testing.T) {
	nstest.Enter(t)
	l, err := Listen()
	nstest.Check(t, err)
	wait := nstest.Go(t, func() error { l.Run(t.Context()); return nil })
	t.Cleanup(func() { nstest.Check(t, wait()) })
	link, wire := nstest.TAP(t, "eth1")
	l.SetUplink(1, link.Attrs().Index)
	l.Announce(1, station)

	buf := make([]byte, 1500)
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(wire), Events: unix.POLLIN}}, 1000)
		n, _ := unix.Read(wire, buf)
		frame := buf[:max(n, 0)]
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if info, ok := packet.Layer(layers.LayerTypeLinkLayerDiscoveryInfo).(*layers.LinkLayerDiscoveryInfo); ok {
			said, ttl, _ := parse(frame)
			if said.System != "host-a" || said.Port != "eth1" || ttl != lldpdu.TTL || info.SysCapabilities.EnabledCap != (layers.LLDPCapabilities{StationOnly: true}) {
				t.Errorf("the host said\n%s", packet.Dump())
			}
			return
		}
	}
	t.Fatal("the host said nothing")
}
