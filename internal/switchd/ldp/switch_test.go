package ldp

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"weft/internal/model"
	"weft/internal/switchd/protocol"
)

func mustNew(t testing.TB, c Config) *Switch {
	t.Helper()
	s, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// A pair is a leaf, with a host on port 2, and a spine. Their ports 1 are joined.
type pair struct {
	leaf, spine *Switch
	now         time.Duration
	sent        []protocol.Message
}

func newPair(t testing.TB) *pair {
	p := &pair{
		leaf:  mustNew(t, Config{Name: "leaf", Ports: []string{"swp1", "swp2"}, Seed: 1}),
		spine: mustNew(t, Config{Name: "spine", Ports: []string{"swp1"}, Seed: 2}),
	}
	p.spine.Carrier(1, true)
	p.leaf.Carrier(1, true)
	p.leaf.Carrier(2, true)
	p.leaf.HostSpoke(2)
	p.leaf.Order(protocol.Orders{Mode: model.ModeTorii, Pod: 3})
	p.run(time.Second)
	return p
}

func (p *pair) run(d time.Duration) {
	for end := p.now + d; p.now < end; p.now += protocol.Keepalive {
		for _, ends := range [][2]*Switch{{p.leaf, p.spine}, {p.spine, p.leaf}} {
			out := ends[0].Step(p.now)
			if len(out.Probe) > 0 && out.Probe[0] == 1 {
				ends[0].Echo(1)
			}
			for _, m := range out.Send {
				if m.Port == 1 {
					ends[1].Hear(m)
					p.sent = append(p.sent, m)
				}
			}
		}
	}
}

func TestPortsAreNumberedByTheirNamesAndKeepTheirNumbers(t *testing.T) {
	expect := func(s *Switch, want map[string]uint8) {
		t.Helper()
		got := map[string]uint8{}
		for _, p := range s.View().Ports {
			got[p.Name] = p.Number
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	s := mustNew(t, Config{Name: "s", Ports: []string{"swp7", "uplink", "eth0", "swp300", "eth7", "swp255"}})
	expect(s, map[string]uint8{"eth7": 7, "swp255": 255, "eth0": 254, "swp300": 253, "swp7": 252, "uplink": 251})
	s = mustNew(t, Config{Name: "s", Ports: []string{"swp7", "uplink", "a251", "b7"}, Snapshot: s.Snapshot()})
	expect(s, map[string]uint8{"swp7": 252, "uplink": 251, "b7": 7, "a251": 255})
}

func TestNewRefuses(t *testing.T) {
	var many []string
	for i := range 256 {
		many = append(many, fmt.Sprint("p", i))
	}
	state := func(s string) Config { return Config{Name: "s", Ports: []string{"a", "b"}, Snapshot: []byte(s)} }
	for want, c := range map[string]Config{
		`"" is not a switch's name`:     {},
		`"a\nb" is not a port's name`:   {Name: "s", Ports: []string{"a\nb"}},
		"differ only in case":           {Name: "s", Ports: []string{"a", "A"}},
		"would have 256 ports":          {Name: "s", Ports: many},
		"has version 2":                 state(`{"Version":2,"Ports":1}`),
		"damaged: unexpected end":       state(`{"Version":1`),
		"lacks a version":               state(`{}`),
		`at port "b": its name or its`:  state(`{"Version":1,"Ports":[{"Name":"a","Number":1},{"Name":"b","Number":1}]}`),
		`at port "a": no port can be`:   state(`{"Version":1,"Name":"s","Ports":[{"Name":"a","Number":1,"Side":3}]}`),
		`at port "a": the announcement`: state(`{"Version":1,"Name":"s","Ports":[{"Name":"a","Number":1,"Far":"AQ=="}]}`),
	} {
		if _, err := New(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSnapshotOfVersionOneOpens(t *testing.T) {
	saved, err := os.ReadFile("testdata/snapshot-1.json")
	if err != nil {
		t.Fatal(err)
	}
	c := Config{Name: "leaf", Ports: []string{"swp1", "swp2"}, Snapshot: saved}
	s := mustNew(t, c)
	s.Step(0)
	if want := newPair(t).leaf.View(); !reflect.DeepEqual(s.View(), want) || want.Position != 1 || s.Mode() != model.ModeTorii {
		t.Errorf("got %+v in mode %q, want %+v", s.View(), s.Mode(), want)
	}
	c.Name = "copy"
	if place := mustNew(t, c).View().Place; place != (protocol.Place{Level: protocol.Unplaced}) {
		t.Errorf("another switch takes the place %+v from it", place)
	}
}

func TestStarvedDaemonKillsNoLink(t *testing.T) {
	p := newPair(t)
	for sent := range protocol.DeadAfter + 1 {
		p.now += time.Minute
		p.leaf.Step(p.now)
		if alive := p.leaf.View().Ports[0].Alive; alive != (sent < protocol.DeadAfter) {
			t.Errorf("after %d unanswered keepalives, alive is %v", sent, alive)
		}
	}
}

func TestIdleLinkCarriesAnAnnouncementASecondEachWay(t *testing.T) {
	p := newPair(t)
	p.sent = nil
	if p.run(10 * time.Second); len(p.sent) != 20 {
		t.Errorf("got %d in 10 s", len(p.sent))
	}
}

// A blank edge would otherwise take what that kernel sends down for a host's, and send it up again.
func TestKernelThatEchoesIsNoHost(t *testing.T) {
	s := mustNew(t, Config{Name: "leaf", Ports: []string{"swp1", "swp2"}})
	s.Carrier(1, true)
	s.Carrier(2, true)
	for now := time.Duration(0); now < time.Second; now += protocol.Keepalive {
		s.Step(now)
		s.Echo(1)
	}
	if ports := s.View().Ports; ports[0].Side != protocol.Undecided || ports[1].Side != protocol.Host {
		t.Errorf("got %+v", ports)
	}
}

func TestLongestAnnouncementFitsAFrame(t *testing.T) {
	name := strings.Repeat("n", maxSwitchName)
	a := announcement{statement: statement{Switch: name, Twin: name, Port: name[:maxPortName], Sources: make([]uint32, maxSources)}}
	if n := len(a.encode()); n > protocol.MaxBody {
		t.Errorf("it has %d bytes", n)
	}
}

func FuzzAnnouncement(f *testing.F) {
	for _, m := range newPair(f).sent {
		f.Add(m.Body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		a, err := parseAnnouncement(body)
		if err != nil {
			return
		}
		if again, err := parseAnnouncement(a.encode()); err != nil || !reflect.DeepEqual(again, a) {
			t.Fatalf("%+v comes back as %+v, %v", a, again, err)
		}
		// Whatever one message says, the neighbour's own set it right.
		p := newPair(t)
		for _, s := range []*Switch{p.leaf, p.spine} {
			if a.Boot != p.leaf.boot && a.Boot != p.spine.boot {
				s.Hear(protocol.Message{Port: 1, Kind: protocol.KindLDP, Body: body})
			}
		}
		p.run(3 * time.Second)
		if v := p.leaf.View(); v.Level != protocol.Edge || v.Ports[0].Side != protocol.Up || !v.Ports[0].Alive {
			t.Fatalf("after %+v the leaf has %+v", a, v)
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	f.Add(newPair(f).leaf.Snapshot())
	f.Fuzz(func(t *testing.T, saved []byte) {
		c := Config{Name: "leaf", Ports: []string{"swp1", "swp2"}, Snapshot: saved}
		s, err := New(c)
		if err != nil {
			return
		}
		s.Step(0)
		c.Snapshot = s.Snapshot()
		if again := mustNew(t, c); !reflect.DeepEqual(again.View(), s.View()) {
			t.Fatalf("%+v comes back as %+v", s.View(), again.View())
		}
	})
}
