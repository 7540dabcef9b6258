package nla

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"weft/internal/model"
)

// callerMemory is how long a way is kept for a host's probes alone. Its next one brings it back.
const callerMemory = 10 * time.Minute

// callers are the hosts that have probed this one while it had no way to answer,
// and when. Their guests send to guests here that say nothing back, or weft doctor
// runs at either end. It never changes once it is shared.
type callers map[model.HostID]time.Time

type callerLog struct {
	current atomic.Pointer[callers]
	changed chan struct{}
	mu      sync.Mutex
}

func (l *callerLog) init() {
	l.current.Store(&callers{})
	l.changed = make(chan struct{}, 1)
}

func (l *callerLog) note(host model.HostID) {
	l.edit(func(c callers) {
		if c[host].IsZero() {
			c[host] = time.Now()
		}
	})
}

// keep has hosts count as callers from now on. It leaves the reconciling to its caller.
func (l *callerLog) keep(hosts []model.HostID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := maps.Clone(*l.current.Load())
	for _, host := range hosts {
		next[host] = time.Now()
	}
	l.current.Store(&next)
}

func (l *callerLog) forget() {
	l.edit(func(c callers) {
		maps.DeleteFunc(c, func(_ model.HostID, at time.Time) bool { return time.Since(at) > callerMemory })
	})
}

func (l *callerLog) edit(change func(callers)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := *l.current.Load()
	next := maps.Clone(old)
	if change(next); len(next) == len(old) {
		return
	}
	l.current.Store(&next)
	select {
	case l.changed <- struct{}{}:
	default:
	}
}
