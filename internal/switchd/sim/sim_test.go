package sim_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"weft/fabric"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
)

var (
	seeds     = flag.Int("seeds", 1, "run so many times as many seeds of each fabric")
	firstSeed = flag.Int("first-seed", 0, "start with this one")
)

type shape struct {
	name          string
	topology      fabric.Topology
	seeds, rounds int
}

var shapes = []shape{
	{"one-switch", sim.LeafSpine(0, 1, 3), 1, 3},
	{"leaf-spine-2x2", sim.LeafSpine(2, 2, 1), 4, 4},
	{"leaf-spine-4x6", sim.LeafSpine(4, 6, 2), 2, 4},
	{"k=2", sim.FatTree(2), 2, 4},
	{"k=4", sim.FatTree(4), 8, 4},
	{"k=6", sim.FatTree(6), 1, 3},
	{"k=16", sim.FatTree(16), 1, 1},
}

func TestEveryModeOutlastsChaos(t *testing.T) {
	for _, mode := range modes {
		for _, s := range shapes {
			for i := range s.seeds * *seeds {
				seed := uint64(*firstSeed + i)
				t.Run(fmt.Sprintf("%s/%s/%d", mode.Name, s.name, seed), func(t *testing.T) {
					if err := chaos(mode, s, seed); err != nil {
						t.Fatal(err)
					}
				})
			}
		}
	}
}

// A story is a fabric, and what has befallen it.
type story struct {
	*sim.Network
	shape
	random *rand.Rand
	log    []string
	// mend has what undoes the failures that still stand.
	mend []func()
}

// chaos starts blank switches in any order, over bad wires. It then fails and
// restarts some in each round, and at the end mends them all.
func chaos(mode sim.Mode, shape shape, seed uint64) error {
	s := &story{shape: shape, random: rand.New(rand.NewPCG(seed, 1))}
	s.Network = sim.New(sim.Config{
		Topology: shape.topology, Mode: mode, Seed: seed,
		Loss: 0.2 * s.random.Float64(), Repeats: 0.05, Jitter: s.within(20 * time.Millisecond),
	})
	if err := s.tell(); err != nil {
		return fmt.Errorf("at %v: %w\n%s", s.Now(), err, strings.Join(s.log, "\n"))
	}
	return nil
}

func (s *story) tell() error {
	spread := s.within(time.Second)
	s.StartAll(spread)
	if err := s.watch(spread + 500*time.Millisecond); err != nil {
		return err
	}
	before := s.places()
	for range s.rounds {
		for range 1 + s.random.IntN(2+len(s.Switches())/6) {
			s.After(s.within(100*time.Millisecond), s.mishap)
		}
		if err := s.watch(400 * time.Millisecond); err != nil {
			return err
		}
	}
	for _, mend := range s.mend {
		s.After(s.within(100*time.Millisecond), mend)
	}
	if err := s.watch(200 * time.Millisecond); err != nil {
		return err
	}
	for name, place := range s.places() {
		if place != before[name] {
			return fmt.Errorf("%s has moved from %+v to %+v", name, before[name], place)
		}
		for _, p := range s.View(name).Ports {
			if !p.Alive || p.Side == protocol.Undecided || p.Side == protocol.Miswired {
				return fmt.Errorf("all is mended, but %s has %+v", name, p)
			}
		}
	}
	return nil
}

// watch looks for loops while the fabric is changing, and checks all once it has settled.
func (s *story) watch(d time.Duration) error {
	pause, pairs := 7*time.Millisecond, 2
	if len(s.Switches()) > 100 {
		pause = 70 * time.Millisecond
	}
	for end := s.Now() + d; s.Now() < end; s.Run(pause) {
		if err := s.CheckLoops(pairs); err != nil {
			return err
		}
	}
	if _, err := s.Settle(3 * time.Second); err != nil {
		return err
	}
	return s.Check(100)
}

func (s *story) places() map[string]protocol.Place {
	places := map[string]protocol.Place{}
	for _, name := range s.Switches() {
		places[name] = s.View(name).Place
	}
	return places
}

func (s *story) within(d time.Duration) time.Duration {
	return time.Duration(s.random.Int64N(int64(d)))
}

func (s *story) notef(format string, args ...any) {
	s.log = append(s.log, fmt.Sprintf("%v: ", s.Now())+fmt.Sprintf(format, args...))
}

func (s *story) mishap() {
	name := s.Switches()[s.random.IntN(len(s.Switches()))]
	link := s.topology.Links[s.random.IntN(len(s.topology.Links))]
	start := func() {
		s.notef("start %s", name)
		s.Start(name)
	}
	fail := func(state sim.State, how string) {
		s.notef("%s %v", how, link)
		s.Set(link, state)
		s.mend = append(s.mend, func() {
			s.notef("mend %v", link)
			s.Set(link, sim.Working)
		})
	}
	switch s.random.IntN(10) {
	case 0, 1:
		fail(sim.Cut, "cut")
	case 2, 3:
		fail(sim.Silent, "silence")
	case 4:
		s.notef("power %s off", name)
		s.PowerOff(name)
		s.mend = append(s.mend, start)
	case 5:
		s.notef("stop %s", name)
		s.Stop(name)
		s.After(s.within(200*time.Millisecond), start)
	case 6:
		s.notef("wipe %s", name)
		s.Wipe(name)
		s.After(s.within(200*time.Millisecond), start)
	case 7:
		s.notef("stop the server")
		s.StopServer()
		s.After(s.within(200*time.Millisecond), s.StartServer)
	default:
		if len(s.mend) > 0 {
			s.mend[0]()
			s.mend = s.mend[1:]
		}
	}
}
