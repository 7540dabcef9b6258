// Package joiner decides which host joins a network to its real segment. It
// does no I/O, and reads no clock.
//
// The joiner sends beacons to the network's hosts and onto the segment, and the
// datapath follows the one with the highest term. When they stop, the first
// candidate that is fit begins a higher term. When they come only over the
// segment the fabric is split, and a candidate does so if it is on the larger
// side. No server takes part, and a joiner that nobody succeeds
// goes on forwarding without its agent.
package joiner

import (
	"time"

	"weft/internal/model"
)

const (
	// Tick is how often a candidate steps.
	Tick = 50 * time.Millisecond

	beaconEvery = 2 * Tick
	// patience is how long a silence lasts before the first candidate ends it. Each next one waits a Tick more.
	patience = 4 * beaconEvery
)

// announcements say when a new joiner tells the segment's switches where the guests are.
var announcements = []time.Duration{0, beaconEvery, time.Second}

// News is the last beacon that counted.
type News struct {
	Term uint64
	// Heard is when it came, and Tunnelled when one last came over the fabric.
	Heard, Tunnelled time.Duration
	Own              bool
}

// A Candidate is one host that can join one network.
type Candidate struct {
	Host model.HostID
	// Rank is the host's place in the network's list.
	Rank int

	fitSince   time.Duration
	joinedAt   time.Duration
	beaconedAt time.Duration
	announced  int
}

// An Action is what a candidate does in one step.
type Action struct {
	Beacon   uint64 // the term to send; 0 for none
	Announce bool
}

// Step is called each Tick. A host is fit while its links to the segment and to the fabric are up.
// Prevails probes the network's hosts, and reports whether most, but not the joiner, have lately answered.
func (c *Candidate) Step(now time.Duration, fit bool, last News, prevails func(joiner model.HostID) bool) (a Action) {
	if !fit {
		c.fitSince, c.joinedAt = 0, 0
		return a
	}
	if c.fitSince == 0 {
		c.fitSince = now
	}
	term := last.Term
	if !last.Own {
		c.joinedAt = 0
		silent := func(since time.Duration) bool {
			return now-max(since, c.fitSince) >= patience+time.Duration(c.Rank)*Tick
		}
		if !silent(last.Heard) && (!silent(last.Tunnelled) || !prevails(model.HostID(term))) {
			return a
		}
		// No two hosts make the same term, and of two that begin together the preferred one wins.
		const hostBits, rankBits = 16, 8
		term = ((term>>(hostBits+rankBits)+1)<<rankBits|uint64(^uint8(c.Rank)))<<hostBits | uint64(c.Host)
	}
	if c.joinedAt == 0 {
		c.joinedAt, c.beaconedAt, c.announced = now, now-beaconEvery, 0
	}
	if now-c.beaconedAt >= beaconEvery-Tick/2 {
		a.Beacon, c.beaconedAt = term, now
	}
	if c.announced < len(announcements) && now-c.joinedAt >= announcements[c.announced] {
		a.Announce = true
		c.announced++
	}
	return a
}
