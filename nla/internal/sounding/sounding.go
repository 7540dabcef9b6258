// Package sounding finds out what each path to each peer carries: nothing, small
// packets or full ones. It decides what to send and when, and leaves the sending to a [Line].
//
// An answer counts however late it comes, and a path is given up only after a
// number of rounds that were really sent. So a busy machine is slow, but not wrong.
package sounding

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/pause"
)

// Least is the size of a small packet.
const Least = 256

const (
	// The pause between a peer's rounds doubles from firstPause, while they bring nothing new.
	firstPause, longestPause = 25 * time.Millisecond, time.Second
	// So many such rounds take 3.6 s, and 7.6 s for a peer that has said nothing: its agent may be making the way back.
	patience, patienceInSilence = 8, 12
	// fewLanes is how many are tried in each later round, of a peer that has said nothing.
	fewLanes = 8
	// measured is for how many peers the very size is sought at which a path begins to lose.
	measured = 8

	// These allow 400 Mbit/s, and 20,000 probes a second.
	bytesPerSecond, leastCost = 50e6, 2500
)

// A Course is a way to go to a peer and back.
type Course int

// The courses.
const (
	// Path is how guests' packets go, from one uplink's program to the other's.
	Path Course = iota
	// TheirStack also climbs the peer's IP stack, through its firewall, as what eBPF can't strip does.
	TheirStack
	// OurStack has the answer climb this host's.
	OurStack
	// Routed goes by the hosts' own routes, without any header of the fabric's.
	Routed
)

// A Probe is one question to a peer.
type Probe struct {
	Course Course
	// Lane is the path, modulo their number. Back is the peer's to answer on.
	Lane, Back int
	// Size is that of the guest's packet that it stands for.
	Size int
}

// Depths are all that a peer has answered.
type Depths struct {
	// Passed has the largest size that has arrived on each lane; 0 if none has.
	Passed [fabric.MaxPaths]int
	// Returned has a bit for each of the peer's lanes that has brought an answer, and Courses for each course.
	Returned, Courses uint32
}

// Took reports whether a probe has come back by a course.
func (d Depths) Took(c Course) bool { return d.Courses&(1<<c) != 0 }

// A Line sends probes, and collects their answers.
type Line interface {
	Send(model.HostID, Probe) error
	Depths(model.HostID) (Depths, error)
}

// A Target is a peer to be sounded.
type Target struct {
	Host  model.HostID
	Lanes int
	// Size is the largest packet that a guest may send there.
	Size int
}

// A Result is what came of one target.
type Result struct {
	Depths
	// Done is false if time ran out first, and the depths prove nothing.
	Done bool
	// Exact says that one byte more than has passed on a lane does not.
	Exact bool
}

type peer struct {
	Target
	*Result
	due           time.Time
	rounds, stale int // in all, and since the last news
}

// Run sounds the targets until each is done, or ctx ends. It begins with a
// further one only when none that it has begun is due, so what it begins, it soon ends.
func Run(ctx context.Context, line Line, targets []Target) ([]Result, error) {
	results := make([]Result, len(targets))
	pace := rate.NewLimiter(bytesPerSecond, 2*model.MaxMTU+fabric.MaxPaths*leastCost)
	var open []*peer // by when they are due
	for begun, exact := 0, 0; begun < len(targets) || len(open) > 0; {
		if begun < len(targets) && (len(open) == 0 || time.Until(open[0].due) > 0) {
			open = slices.Insert(open, 0, &peer{Target: targets[begun], Result: &results[begun]})
			begun++
		}
		p := open[0]
		if open = open[1:]; !pause.For(ctx, time.Until(p.due)) {
			break
		}
		depths, err := line.Depths(p.Host)
		if err != nil {
			return nil, err
		}
		if p.hear(depths); !p.Exact && exact < measured && p.stale > 0 && p.narrow() {
			p.Exact, p.stale = true, 0
			exact++
		}
		probes := p.round()
		if p.Done = len(probes) == 0; p.Done {
			continue
		}
		for _, probe := range probes {
			time.Sleep(pace.ReserveN(time.Now(), max(probe.Size, leastCost)).Delay())
			if err := line.Send(p.Host, probe); err != nil {
				return nil, err
			}
		}
		p.due = time.Now().Add(min(firstPause<<p.stale, longestPause))
		at, _ := slices.BinarySearchFunc(open, p.due, func(q *peer, due time.Time) int { return q.due.Compare(due) })
		open = slices.Insert(open, at, p)
	}
	return results, nil
}

func (p *peer) hear(d Depths) {
	if p.stale++; d != p.Depths || p.rounds == 0 {
		p.Depths, p.stale = d, 0
	}
}

// narrow reports whether some lane carries small packets, but no full one yet.
func (p *peer) narrow() bool {
	return slices.ContainsFunc(p.Passed[:p.Lanes], func(size int) bool { return size > 0 && size < p.Size })
}

// round returns the probes to send now; none if all is known, or patience is over.
func (p *peer) round() (probes []Probe) {
	silent := !p.Took(Path)
	if p.stale >= patienceInSilence || !silent && p.stale >= patience {
		return nil
	}
	add := func(c Course, lane, size int) {
		probes = append(probes, Probe{Course: c, Lane: lane, Back: p.back(lane), Size: size})
	}
	var working []int
	for lane, passed := range p.Passed[:p.Lanes] {
		switch {
		case p.rounds == 0:
			add(Path, lane, p.Size)
		case passed > 0:
			working = append(working, lane)
			for _, size := range p.sizesAbove(passed) {
				add(Path, lane, size)
			}
		case !silent || lane/fewLanes == p.rounds%p.turns():
			add(Path, lane, Least)
		}
	}
	for _, c := range []Course{TheirStack, OurStack} {
		if !silent && !p.Took(c) && working != nil {
			add(c, working[p.rounds%len(working)], Least)
		}
	}
	if silent && p.rounds > 0 && !p.Took(Routed) {
		add(Routed, 0, Least)
	}
	p.rounds++
	// A queue that overflows would otherwise lose the same ones each time.
	rand.Shuffle(len(probes), func(i, j int) { probes[i], probes[j] = probes[j], probes[i] })
	// The smallest go first: Open vSwitch in user space drops the rest of a batch with a frame that is too large.
	slices.SortStableFunc(probes, func(a, b Probe) int { return a.Size - b.Size })
	return probes
}

// sizesAbove returns the sizes to try on a lane. Steps that double find a
// further bit of its limit in each round. While none passes, the least will do.
func (p *peer) sizesAbove(passed int) (sizes []int) {
	if passed >= p.Size {
		return nil
	}
	for step := 1; p.Exact && passed+step < p.Size && (step == 1 || p.stale == 0); step *= 2 {
		sizes = append(sizes, passed+step)
	}
	return append(sizes, p.Size)
}

// turns is how many rounds it takes to try each lane of a silent peer.
func (p *peer) turns() int { return (p.Lanes + fewLanes - 1) / fewLanes }

// back picks the lane for an answer: one that has brought others, or else another at each try.
func (p *peer) back(lane int) int {
	if p.Returned == 0 {
		return (lane + p.rounds/p.turns()) % fabric.MaxPaths
	}
	for lane += p.rounds; p.Returned&(1<<(lane%fabric.MaxPaths)) == 0; {
		lane++
	}
	return lane % fabric.MaxPaths
}
