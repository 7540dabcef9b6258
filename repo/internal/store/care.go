package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/storage"
	"golang.org/x/sys/unix"

	"weft/internal/pause"
)

const (
	// The server that holds this key may defragment. It lies outside the records.
	defragmentKey = "/weft-defragment"
	// ownKeys begins every key that weft writes.
	ownKeys = "/weft"
	// choreTimeout ends a compaction or a defragmentation that hangs.
	choreTimeout = 5 * time.Minute
	askTimeout   = 5 * time.Second
	warnEvery    = 10 * time.Minute
)

// Care keeps etcd within its quota: it compacts the history, defragments the
// file, and clears the alarm that a full one raises.
type Care struct {
	etcd   *clientv3.Client
	member *Embedded // nil for an external etcd
	every  time.Duration
	log    *slog.Logger

	period    period
	compacted int64 // up to this revision
	rewritten int64 // the revision at the last alarm's defragmentation
	warned    map[string]time.Time
}

// Care looks after this member. Each of the others looks after itself.
func (e *Embedded) Care(log *slog.Logger) *Care {
	return &Care{etcd: e.Client, member: e, every: 200 * time.Millisecond, log: log, warned: map[string]time.Time{}}
}

// ExternalCare looks after the members that a client names, while they hold
// nobody else's keys. Otherwise their history is not weft's to drop, and it only warns.
func ExternalCare(etcd *clientv3.Client, log *slog.Logger) *Care {
	return &Care{etcd: etcd, every: time.Second, log: log, warned: map[string]time.Time{}}
}

// Run looks again and again, until ctx ends.
func (c *Care) Run(ctx context.Context) {
	for pause.For(ctx, c.every) {
		if err := c.Look(ctx); err != nil && ctx.Err() == nil {
			c.warn("cannot look after the store", "err", err)
			pause.For(ctx, time.Second)
		}
	}
}

// A report is what one member says of itself.
type report struct {
	usage
	endpoint      string
	revision      int64
	leads, alarm  bool
	withoutLeader bool
}

// Look does what the store needs now.
func (c *Care) Look(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, choreTimeout)
	defer cancel()
	members, fullest, err := c.survey(ctx)
	if err != nil {
		return err
	}
	c.warnOfLimits(fullest)
	if c.period.began.IsZero() {
		c.period = period{time.Now(), fullest.revision, fullest.inUse}
	}
	alarm, over := fullest.alarm, c.period.over(time.Now(), fullest.usage)
	if fullest.withoutLeader || !alarm && !over && !slices.ContainsFunc(members, func(m report) bool { return m.fragmented(false) }) {
		return nil
	}
	if c.member == nil && !c.alone(ctx) {
		c.period = period{}
		if alarm || fullest.full() {
			c.warn("etcd is full, and others use it too: have its operator compact and defragment it, and disarm its alarm")
		}
		return nil
	}

	if alarm || over {
		upTo := c.period.revision
		if alarm {
			upTo = fullest.revision
		}
		if alarm || fullest.leads || c.member == nil {
			if err := c.compact(ctx, upTo); err != nil {
				return err
			}
		}
		if members, fullest, err = c.survey(ctx); err != nil {
			return err
		}
		c.period = period{time.Now(), fullest.revision, fullest.inUse}
	}
	for _, m := range members {
		// etcd counts pages as free only some writes later, and under an alarm none come.
		if m.fragmented(alarm) || alarm && fullest.revision > c.rewritten {
			if err := c.defragment(ctx, m); err != nil {
				return fmt.Errorf("defragment: %w", err)
			}
		}
	}
	if alarm {
		c.rewritten = fullest.revision
		return c.disarm(ctx, fullest.quota)
	}
	return nil
}

// survey returns the members in its care that answer, the leader last.
func (c *Care) survey(ctx context.Context) (members []report, fullest report, err error) {
	endpoints := []string{""}
	if c.member == nil {
		endpoints = c.etcd.Endpoints()
	}
	var leaders []report
	for _, endpoint := range endpoints {
		var m report
		switch m, err = c.ask(ctx, endpoint); {
		case err != nil:
		case m.leads:
			leaders = append(leaders, m)
		default:
			members = append(members, m)
		}
	}
	if members = append(members, leaders...); len(members) == 0 {
		return nil, report{}, err
	}
	return members, slices.MaxFunc(members, func(a, b report) int { return cmp.Compare(a.size, b.size) }), nil
}

func (c *Care) ask(ctx context.Context, endpoint string) (report, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	s, err := c.etcd.Status(ctx, endpoint)
	if err != nil {
		return report{}, err
	}
	m := report{
		usage:    usage{size: s.DbSize, inUse: s.DbSizeInUse, quota: s.DbSizeQuota},
		endpoint: endpoint, revision: s.Header.Revision, leads: s.Leader == s.Header.MemberId, withoutLeader: s.Leader == 0,
		alarm: slices.ContainsFunc(s.Errors, func(e string) bool { return strings.Contains(e, etcdserverpb.AlarmType_NOSPACE.String()) }),
	}
	if m.quota <= 0 { // before 3.6 etcd does not say, but an alarm gives it away
		if m.quota = storage.DefaultQuotaBytes; m.alarm {
			m.quota = m.size
		}
	}
	return m, nil
}

// alone reports whether etcd certainly has no keys but weft's.
func (c *Care) alone(ctx context.Context) bool {
	for _, others := range [][2]string{{"\x00", ownKeys}, {clientv3.GetPrefixRangeEnd(ownKeys), "\x00"}} {
		if res, err := c.etcd.Get(ctx, others[0], clientv3.WithRange(others[1]), clientv3.WithCountOnly()); err != nil || res.Count > 0 {
			return false
		}
	}
	return true
}

func (c *Care) compact(ctx context.Context, upTo int64) error {
	if upTo <= c.compacted {
		return nil
	}
	if _, err := c.etcd.Compact(ctx, upTo, clientv3.WithCompactPhysical()); err != nil && !errors.Is(err, rpctypes.ErrCompacted) {
		return fmt.Errorf("compact: %w", err)
	}
	c.compacted = upTo
	c.log.Debug("compacted the store")
	return nil
}

// defragment stalls the member until it is done. So members take turns, and a
// leader hands over first. Under an alarm no turn can be written, nor anything else.
func (c *Care) defragment(ctx context.Context, m report) error {
	if free, known := c.freeDisk(); known && free < m.inUse+m.inUse/4 {
		return fmt.Errorf("it needs a copy of %s, and the disk has %s free", sizeOf(m.inUse), sizeOf(free))
	}
	if !m.alarm {
		release, taken, err := c.takeTurn(ctx)
		if errors.Is(err, rpctypes.ErrNoSpace) {
			return nil // the next look finds the alarm
		} else if !taken {
			return err
		}
		defer release()
		if m.leads && c.member != nil {
			_ = c.member.etcd.Server.TryTransferLeadershipOnShutdown() // with nobody to take over, it stays
		}
		// Another server may have seen to an external member meanwhile.
		if m, err = c.ask(ctx, m.endpoint); err != nil || !m.fragmented(m.alarm) {
			return err
		}
	}
	began := time.Now()
	if err := c.rewrite(ctx, m.endpoint); err != nil {
		return err
	}
	c.log.Info("defragmented the store", "freed", sizeOf(m.size-m.inUse), "took", time.Since(began).Round(time.Millisecond))
	return nil
}

func (c *Care) rewrite(ctx context.Context, endpoint string) error {
	if c.member != nil {
		return c.member.etcd.Server.Defragment() // the client inside the process would panic
	}
	_, err := c.etcd.Defragment(ctx, endpoint)
	return err
}

func (c *Care) takeTurn(ctx context.Context) (release func(), taken bool, err error) {
	if held, err := c.etcd.Get(ctx, defragmentKey); err != nil || held.Count > 0 {
		return nil, false, err
	}
	lease, err := c.etcd.Grant(ctx, int64(choreTimeout.Seconds()))
	if err != nil {
		return nil, false, err
	}
	release = func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), askTimeout)
		defer cancel()
		_, _ = c.etcd.Revoke(ctx, lease.ID) // or else it expires
	}
	res, err := c.etcd.Txn(ctx).If(clientv3.Compare(clientv3.CreateRevision(defragmentKey), "=", 0)).
		Then(clientv3.OpPut(defragmentKey, "", clientv3.WithLease(lease.ID))).Commit()
	if err != nil || !res.Succeeded {
		release()
		return nil, false, err
	}
	return release, true, nil
}

// disarm clears every member's alarm, since the one that raised it may be gone.
// One that is still full raises it again.
func (c *Care) disarm(ctx context.Context, quota int64) error {
	_, fullest, err := c.survey(ctx)
	if fullest.quota = quota; err != nil {
		return err
	} else if fullest.full() {
		c.warn("the store is full, and takes no changes: "+c.moreRoom(), "used", sizeOf(fullest.inUse))
		return nil
	}
	alarms, err := c.etcd.AlarmList(ctx)
	if err != nil {
		return err
	}
	for _, a := range alarms.Alarms {
		if a.Alarm == etcdserverpb.AlarmType_NOSPACE {
			if _, err := c.etcd.AlarmDisarm(ctx, (*clientv3.AlarmMember)(a)); err != nil {
				return err
			}
			c.log.Warn("the store was full, and has room again", "used", sizeOf(fullest.inUse))
		}
	}
	return nil
}

func (c *Care) warnOfLimits(m report) {
	if m.crowded() && !m.alarm {
		c.warn("the store is nearly full: delete what is not needed, or "+c.moreRoom(), "used", sizeOf(m.inUse), "quota", sizeOf(m.quota))
	}
	if free, known := c.freeDisk(); known && free < m.diskNeeded() {
		c.warn("the store's disk is nearly full: make room there", "free", sizeOf(free), "needed", sizeOf(m.diskNeeded()))
	}
}

func (c *Care) moreRoom() string {
	if c.member == nil {
		return "raise etcd's --quota-backend-bytes"
	}
	return "raise --store-quota on every server"
}

func (c *Care) freeDisk() (bytes int64, known bool) {
	var fs unix.Statfs_t
	if c.member == nil || unix.Statfs(c.member.etcd.Config().Dir, &fs) != nil {
		return 0, false
	}
	return int64(fs.Bavail) * fs.Bsize, true
}

func (c *Care) warn(message string, args ...any) {
	if time.Since(c.warned[message]) >= warnEvery {
		c.warned[message] = time.Now()
		c.log.Warn(message, args...)
	}
}

func sizeOf(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
