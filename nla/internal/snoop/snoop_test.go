package snoop

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/internal/model"
	"weft/nla/internal/slowpath/wire"
)

var addr = netip.MustParseAddr

// A story runs a port on a clock of its own.
type story struct {
	Port
	t     *testing.T
	start time.Time
	now   time.Time
}

func begin(t *testing.T, remembered ...netip.Addr) *story {
	s := &story{t: t, start: time.Unix(1e9, 0), now: time.Unix(1e9, 0)}
	s.Recall(s.now, remembered)
	s.after(time.Second, "0s ask 0.0.0.0", "0s ask ::")
	return s
}

// after lets time pass, and checks what happens in it.
func (s *story) after(d time.Duration, want ...string) {
	s.t.Helper()
	var got []string
	end := s.now.Add(d)
	for next := s.Next(); !next.IsZero() && !next.After(end); next = s.Next() {
		if next.After(s.now) {
			s.now = next
		}
		queries, groups, changed := s.Step(s.now)
		for _, q := range queries {
			got = append(got, fmt.Sprint(s.now.Sub(s.start), " ask ", asked(q)))
		}
		if changed {
			got = append(got, fmt.Sprint(s.now.Sub(s.start), " ", groups))
		}
	}
	if s.now = end; !slices.Equal(got, want) {
		s.t.Fatalf("got  %q\nwant %q", got, want)
	}
}

func asked(frame []byte) any {
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	for _, l := range p.Layers() {
		switch l := l.(type) {
		case *layers.IGMP:
			return l.GroupAddress
		case *layers.MLDv2MulticastListenerQueryMessage:
			return l.MulticastAddress
		}
	}
	return p
}

func packet(is4 bool, message []byte) wire.Packet {
	if is4 {
		return wire.Packet{Header: wire.Header{Src: addr("10.0.1.10")}, Protocol: layers.IPProtocolIGMP, Payload: message}
	}
	return wire.Packet{Header: wire.Header{Src: addr("fe80::1")}, Protocol: layers.IPProtocolICMPv6, Payload: message}
}

func old(kind byte, group netip.Addr) wire.Packet {
	if group.Is4() {
		return packet(true, append([]byte{kind, 3: 0}, group.AsSlice()...))
	}
	return packet(false, append([]byte{kind, 7: 0}, group.AsSlice()...))
}

// record comes second in its report, behind one with auxiliary data.
func record(kind byte, group netip.Addr, sources byte) wire.Packet {
	report, a := byte(mldV2Report), group.AsSlice()
	if group.Is4() {
		report = igmpV3Report
	}
	return packet(group.Is4(), slices.Concat([]byte{report, 7: 2}, []byte{99, 1, 0, 0}, a, make([]byte, 4),
		[]byte{kind, 0, 0, sources}, a, make([]byte, int(sources)*len(a))))
}

func TestJoinAndLeaveInEveryVersion(t *testing.T) {
	g4, g6 := addr("239.1.2.3"), addr("ff05::123")
	for _, c := range []struct {
		group       netip.Addr
		join, leave wire.Packet
	}{
		{g4, old(igmpV1Report, g4), old(igmpLeave, g4)},
		{g4, old(igmpV2Report, g4), old(igmpLeave, g4)},
		{g4, record(toExclude, g4, 0), record(toInclude, g4, 0)},
		{g4, record(allowSources, g4, 2), record(blockSources, g4, 2)},
		{g6, old(mldV1Report, g6), old(mldDone, g6)},
		{g6, record(isInclude, g6, 1), record(toInclude, g6, 0)},
	} {
		s, g := begin(t), c.group.String()
		s.Hear(s.now, c.join)
		s.after(time.Second, "1s ["+g+"]")

		s.Hear(s.now, c.leave)
		s.after(time.Second/2, "2s ask "+g)
		s.Hear(s.now, c.join) // another listener behind the port
		s.after(7*time.Second + time.Second/2)

		s.Hear(s.now, c.leave)
		s.Hear(s.now, c.leave)
		s.after(time.Hour, "10s ask "+g, "11s ask "+g, "12s []")
	}
}

func TestFloodedGroupsAreNotNoted(t *testing.T) {
	s := begin(t)
	for _, group := range []string{"224.0.0.251", "ff02::1:ff00:1", "ff12::7", "10.0.0.1", "::", "::ffff:239.1.1.1"} {
		s.Hear(s.now, record(toExclude, addr(group), 0))
	}
	s.after(time.Hour)
}

func TestRememberedGroupsLastWhileTheyAreConfirmed(t *testing.T) {
	kept, lost, late := addr("239.0.0.1"), addr("239.0.0.2"), addr("239.0.0.3")
	s := begin(t, kept, lost)
	s.after(199*time.Second, "2m5s ask 0.0.0.0", "2m5s ask ::")
	s.Hear(s.now, record(isExclude, kept, 0))
	s.after(100*time.Second, "4m10s ask 0.0.0.0", "4m10s ask ::", "4m20s [239.0.0.1]")

	s.Recall(s.now, []netip.Addr{kept, lost}) // the directory is behind
	s.after(time.Second)
	s.Recall(s.now, []netip.Addr{kept, late}) // from the host that the guest is leaving
	s.after(time.Second, "5m1s [239.0.0.1 239.0.0.3]")
}

func TestWhoGetsAllMulticast(t *testing.T) {
	s := begin(t)
	s.Hear(s.now, old(igmpQuery, netip.IPv4Unspecified()))
	s.after(time.Hour, "1s [::]", "2m5s ask 0.0.0.0", "2m5s ask ::", "4m10s ask 0.0.0.0", "4m10s ask ::", "4m21s []")

	s = begin(t)
	for i := range byte(model.MaxMulticast + 1) {
		s.Hear(s.now, old(igmpV2Report, netip.AddrFrom4([4]byte{239, 0, 0, i})))
	}
	s.after(time.Second, "1s [::]")
}

func FuzzHear(f *testing.F) {
	f.Add(true, record(toExclude, addr("239.1.2.3"), 1).Payload)
	f.Add(false, record(allowSources, addr("ff05::1"), 2).Payload)
	f.Add(false, old(mldV1Report, addr("ff05::1")).Payload)
	f.Fuzz(func(t *testing.T, is4 bool, message []byte) {
		s := begin(t)
		s.Hear(s.now, packet(is4, message))
		_, groups, _ := s.Step(s.now)
		all := slices.Equal(groups, []netip.Addr{model.AllMulticast})
		if len(groups) > model.MaxMulticast || !all && slices.ContainsFunc(groups, func(g netip.Addr) bool { return !g.IsMulticast() || g.Is4() != is4 }) {
			t.Errorf("joined %v", groups)
		}
	})
}
