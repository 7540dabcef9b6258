package lldp

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lldpdu"
)

const (
	// A host announces itself this often until it has heard a switch.
	searchEvery = 100 * time.Millisecond
	// What a switch says this soon after the host is its answer, and gets none in turn.
	answerWithin = 500 * time.Millisecond
)

// A Station is what a host says of itself on one uplink.
type Station struct {
	MAC          encap.MAC
	Host, Device string
}

// A herald times one uplink's announcements.
type herald struct {
	station  Station
	answered bool // a switch has spoken since the station was set
	last     time.Time
	next     time.Time
}

// hear has a switch answered, which may have started anew and know nothing of its ports.
func (h *herald) hear(now time.Time) {
	if !h.answered || now.Sub(h.last) > answerWithin {
		h.next = now
	}
	h.answered = true
}

// due reports whether to announce the station now, and takes that as done.
func (h *herald) due(now time.Time) bool {
	if h.station == (Station{}) || now.Before(h.next) {
		return false
	}
	if h.last, h.next = now, now.Add(searchEvery); h.answered {
		h.next = now.Add(lldpdu.Interval)
	}
	return true
}

// Announce has the host tell the switch on uplink i that it is one, starting at
// once. The zero Station, as for an uplink with no carrier, silences it.
func (l *Listener) Announce(i int, s Station) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := &l.uplinks[i]; u.herald.station != s {
		u.herald = herald{station: s}
		signal(l.woken)
	}
}

// announce sends what is due, until ctx ends.
func (l *Listener) announce(ctx context.Context) {
	for {
		select {
		case <-l.sendDue(time.Now()):
		case <-l.woken:
		case <-ctx.Done():
			return
		}
	}
}

// sendDue returns a channel that fires when there is more to send; nil if there never is.
func (l *Listener) sendDue(now time.Time) <-chan time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	var next time.Time
	for i := range l.uplinks {
		u := &l.uplinks[i]
		if u.herald.due(now) {
			s := u.herald.station
			frame := lldpdu.Frame(lldpdu.Station, s.MAC, s.Host, s.Device)
			// One that can't be sent counts as lost.
			_ = l.raw.Control(func(fd uintptr) {
				_ = unix.Sendto(int(fd), frame, 0, &unix.SockaddrLinklayer{Ifindex: u.ifindex, Protocol: protocol})
			})
		}
		if own := u.herald.next; !own.IsZero() && (next.IsZero() || own.Before(next)) {
			next = own
		}
	}
	if next.IsZero() {
		return nil
	}
	return time.After(next.Sub(now))
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
