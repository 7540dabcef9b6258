package slowpath

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/nla/internal/datapath"
)

const (
	// Frames beyond these are not held. The datapath limits each port's rate.
	maxHeldPerParty = 1 << 20
	maxHeld         = 16 << 20

	// How many questions may be open. A party always gets its first few in.
	maxLanes         = 1024
	maxLanesPerParty = 256
	minLanesPerParty = 4

	// askRate is how many new questions a second a party may put, after a burst.
	// Each answer takes the place of another in the host's cache.
	askRate  = 200
	askBurst = 1024

	// pace is the least time between two askings of one question.
	pace = 10 * time.Millisecond
)

// A miss is a held frame, and who had its slot when it came, if anyone.
type miss struct {
	datapath.Frame
	sender Guest
}

// A party is whoever pays for a held frame.
type party struct {
	slot    datapath.Slot
	inbound bool         // the frame is for the slot's guest, which can't help that
	host    model.HostID // from which it came to the uplink
}

type account struct {
	bytes, lanes int
	asks         *rate.Limiter
}

// A lane has the frames that wait for one answer, in their order. Each lane has
// a goroutine, so that none waits for another. All parties share the one whose
// question has no queries.
type lane struct {
	party
	question
}

type parcel struct {
	miss
	payer *account
}

// A queue holds the frames for which the tables had no entry.
type queue struct {
	agent   Agent
	release func(context.Context, miss)
	spawn   func(func(context.Context))

	mu       sync.Mutex
	lanes    map[lane][]parcel
	accounts map[party]*account
	total    int
}

func newQueue(agent Agent, spawn func(func(context.Context)), release func(context.Context, miss)) *queue {
	return &queue{agent: agent, release: release, spawn: spawn, lanes: map[lane][]parcel{}, accounts: map[party]*account{}}
}

// hold reports whether it has room for a frame. If so, it releases it after the
// answer to a question that was put after the frame came.
func (q *queue) hold(f miss, ask question) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := lane{party{f.From, f.Errand == datapath.Stranger, ask.queries[0].Number.Host}, ask}
	payer := q.accounts[l.party]
	if payer == nil {
		payer = &account{asks: rate.NewLimiter(askRate, askBurst)}
		q.accounts[l.party] = payer
	}
	// When all is full, a party that holds nothing still gets its first frame in.
	if payer.bytes >= maxHeldPerParty || payer.bytes > 0 && q.total >= maxHeld {
		return false
	}
	if ask.count == 0 {
		l = lane{question: question{whole: true}}
	}
	waiting, open := q.lanes[l]
	switch {
	case open:
	case ask.count == 0:
		q.spawn(func(ctx context.Context) { q.serve(ctx, l, new(account), 0) })
	case payer.lanes >= maxLanesPerParty || payer.lanes >= minLanesPerParty && len(q.lanes) >= maxLanes:
		return false
	default:
		payer.lanes++
		turn := payer.asks.Reserve().Delay()
		q.spawn(func(ctx context.Context) { q.serve(ctx, l, payer, turn) })
	}
	q.lanes[l] = append(waiting, parcel{f, payer})
	payer.bytes += len(f.Data)
	q.total += len(f.Data)
	return true
}

// serve asks a lane's question until no frame is left in it.
func (q *queue) serve(ctx context.Context, l lane, opener *account, rest time.Duration) {
	for first := true; ; first = false {
		select {
		case <-time.After(rest):
		case <-ctx.Done():
			return
		}
		next := time.Now().Add(pace)
		parcels := q.take(l, opener)
		if parcels == nil {
			return
		}
		l.ask(ctx, q.agent)
		for _, p := range parcels {
			q.release(ctx, p.miss)
		}
		q.refund(parcels)
		// What came while a port was being found must not fall far behind what the kernel now sends itself.
		if rest = time.Until(next); first && !l.whole {
			rest = 0
		}
	}
}

// take empties a lane, and closes one that is empty.
func (q *queue) take(l lane, opener *account) []parcel {
	q.mu.Lock()
	defer q.mu.Unlock()
	parcels := q.lanes[l]
	if q.lanes[l] = nil; parcels == nil {
		delete(q.lanes, l)
		opener.lanes--
	}
	return parcels
}

func (q *queue) refund(parcels []parcel) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, p := range parcels {
		p.payer.bytes -= len(p.Data)
		q.total -= len(p.Data)
	}
}
