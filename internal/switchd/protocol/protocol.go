// Package protocol has what the state machines of a switch share: what it knows
// of its place, what the server tells it, and how a machine is driven. It does no I/O.
package protocol

import "time"

// A Machine is the half of one mode that lives in a switch. It reads no clock and
// starts no goroutine, so the simulator and the daemon drive it alike.
type Machine interface {
	// Step takes in what has happened, and returns the messages to send. It is
	// called whenever something has, and at least once every [Keepalive].
	Step(now time.Duration, in Input) []Message
}

// Input is what a machine learns in one step. It must not change any of it.
type Input struct {
	View   View
	Orders Orders
	// Changed says that the view or the orders differ from the last step's.
	Changed bool
	Heard   []Message
}

// A Message crosses one link. It may be lost, repeated or overtaken.
type Message struct {
	// Port is the one that it came in by, or is to leave by.
	Port uint8
	Kind Kind
	Body []byte
}

// A Kind says which machine a message is for.
type Kind uint8

// The kinds.
const (
	KindLDP Kind = iota + 1
	KindTorii
	KindLESS
)

// The times of section 3.5 of the PortLand paper.
const (
	Keepalive = 10 * time.Millisecond
	// DeadAfter is how many keepalives in a row a dead link has left unanswered.
	DeadAfter = 5
)

// A Backoff is a timer whose interval doubles, from [Keepalive] on. The zero Backoff is due.
type Backoff struct{ at, interval time.Duration }

// Due reports whether the time has come, and if so sets the next, at most longest away.
func (b *Backoff) Due(now, longest time.Duration) bool {
	if now < b.at {
		return false
	}
	b.interval = min(max(Keepalive, 2*b.interval), longest)
	b.at = now + b.interval
	return true
}

// An Exit is a frame that leaves a switch.
type Exit struct {
	Port  uint8
	Frame []byte
}

// A Forwarder does in Go what a mode's eBPF does with the same tables. The
// simulator runs it, and a test holds the two to the same results.
type Forwarder interface {
	// Forward leaves the frame as it is. The hash stands for the kernel's, of the frame's flow.
	Forward(in uint8, frame []byte, hash uint32) []Exit
}
