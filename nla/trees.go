package nla

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
)

// renewEvery is a third of the server's term, so one late answer ends no lease.
const renewEvery = time.Second

// trees has the multicast trees that the switches have ready. It never changes once it is shared.
type trees map[datapath.Audience]uint32

// A treeLog is between the datapath, which wishes for trees, and the server, which grants them.
type treeLog struct {
	wished  atomic.Pointer[[]datapath.Audience]
	granted atomic.Pointer[trees]
	woken   chan struct{}
}

func (l *treeLog) init() {
	l.wished.Store(new([]datapath.Audience))
	l.granted.Store(&trees{})
	l.woken = make(chan struct{}, 1)
}

func (l *treeLog) wish(audiences []datapath.Audience) {
	if chosen := shortlist(audiences); !slices.Equal(chosen, *l.wished.Swap(&chosen)) {
		select {
		case l.woken <- struct{}{}:
		default:
		}
	}
}

// shortlist returns the audiences that fit into one request. Tenants take turns, each with its largest first.
func shortlist(audiences []datapath.Audience) []datapath.Audience {
	list := slices.SortedFunc(slices.Values(audiences), func(a, b datapath.Audience) int {
		return cmp.Or(cmp.Compare(len(b.Hosts), len(a.Hosts)), cmp.Compare(a.Network, b.Network), a.Group.Compare(b.Group))
	})
	turn, taken := map[datapath.Audience]int{}, map[model.TenantName]int{}
	for _, a := range list {
		turn[a] = taken[a.Network.Tenant()]
		taken[a.Network.Tenant()]++
	}
	slices.SortStableFunc(list, func(a, b datapath.Audience) int { return cmp.Compare(turn[a], turn[b]) })
	size := 0
	for i, a := range list {
		if size += len(a.Hosts); i == rpc.MaxTreeWishes || size > rpc.MaxTreeBytes {
			return list[:i]
		}
	}
	return list
}

// leaseTrees keeps asking for the trees that the datapath wishes for, until ctx ends.
// A failure needs no handling: the lease runs out, and the host makes its own copies.
func (a *agent) leaseTrees(ctx context.Context) {
	for renew := (<-chan time.Time)(nil); ; {
		select {
		case <-a.trees.woken:
		case <-renew:
		case <-ctx.Done():
			return
		}
		wished := *a.trees.wished.Load()
		if renew = nil; len(wished) == 0 {
			continue
		}
		renew = time.After(renewEvery)
		if granted, until, err := a.askForTrees(ctx, wished); err != nil {
			a.log.Debug("asking for multicast trees", "err", err)
		} else {
			a.useTrees(granted, until)
		}
	}
}

func (a *agent) askForTrees(ctx context.Context, wished []datapath.Audience) (granted trees, until time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*renewEvery)
	defer cancel()
	request := &rpc.LeaseTreesRequest{Sender: []byte(wished[0].Sender)}
	for _, w := range wished {
		request.Wishes = append(request.Wishes, &rpc.TreeWish{Network: string(w.Network), Group: w.Group.String(), Members: []byte(w.Hosts)})
	}
	asked := datapath.Now() // the server's term begins later, and so ends later
	res, err := a.client.Switches.LeaseTrees(ctx, request)
	granted = trees{}
	for i, id := range res.GetTrees() {
		if id != 0 && i < len(wished) {
			granted[wished[i]] = id
		}
	}
	return granted, asked + time.Duration(res.GetTermMs())*time.Millisecond, err
}

// useTrees extends the lease only when the kernel names no tree but these.
func (a *agent) useTrees(granted trees, until time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !maps.Equal(granted, *a.trees.granted.Load()) {
		a.trees.granted.Store(&granted)
		a.reconcileLocked()
	}
	if a.failure == nil {
		a.failure = a.datapath.LeaseTrees(until)
	}
}
