package store

import "time"

const (
	// DefaultQuota is the most that etcd's makers advise for its file.
	DefaultQuota = 8 << 30

	// History is dropped a period at a time, and the latest whole one is kept. A
	// period ends after this long, or once it has added this many bytes.
	longestPeriod, largestPeriod = 5 * time.Minute, 256 << 20
)

// usage is how full one member's file is.
type usage struct{ size, inUse, quota int64 }

// full says that writes would soon raise the alarm, or raise it again.
func (u usage) full() bool { return u.size >= u.quota-u.quota/20 }

// crowded says that the records themselves are near the quota.
func (u usage) crowded() bool { return u.inUse >= u.quota-u.quota/5 }

// fragmented says that rewriting the file pays. etcd uses the room that a
// compaction frees again, so the ebb and flow of the periods is no reason.
func (u usage) fragmented(alarm bool) bool {
	free := u.size - u.inUse
	if alarm || u.full() {
		return free >= u.quota/20
	}
	return free >= u.inUse && free >= min(3*largestPeriod, u.quota/2)
}

// diskNeeded is room for a second copy of the records, and for the log to grow.
func (u usage) diskNeeded() int64 { return u.inUse + 256<<20 }

// A period is the latest stretch of history.
type period struct {
	began    time.Time
	revision int64 // at its beginning
	least    int64 // the fewest bytes in use since then
}

// over takes the present in, and reports whether the period has ended. The less
// room is left, the shorter periods are.
func (p *period) over(now time.Time, u usage) bool {
	p.least = min(p.least, u.inUse)
	budget := min(max((u.quota-p.least)/8, u.quota/128), largestPeriod)
	return now.Sub(p.began) >= longestPeriod || u.inUse-p.least >= budget
}
