package directory

import (
	"context"
	"time"

	"weft/repo/internal/state"
)

// A write holds many bindings only if they had to queue. A response costs far
// more than a port in it, so hosts then get fewer, with more in each.
const (
	busyBindings   = 16
	restPerBinding = time.Millisecond
	maxRest        = 500 * time.Millisecond
)

func (d *Directory) noteLoad(changed []state.Key) {
	bindings := 0
	for _, key := range changed {
		if key.Kind == state.KindBinding {
			bindings++
		}
	}
	if bindings >= busyBindings {
		d.busyUntil = time.Now().Add(min(time.Duration(bindings)*restPerBinding, maxRest))
	}
}

// rest lets changes gather while the server is busy, unless the host waits for them.
func (f *Follower) rest(ctx context.Context) {
	d := f.dir
	d.mu.Lock()
	until := d.busyUntil
	d.mu.Unlock()
	for time.Now().Before(until) && !f.awaited() {
		select {
		case <-time.After(time.Until(until)):
		case <-f.wake:
		case <-ctx.Done():
			return
		}
	}
}

func (f *Follower) awaited() bool {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	return f.syncDue || f.snapshot
}
