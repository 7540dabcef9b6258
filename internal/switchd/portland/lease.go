package portland

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"net/netip"
	"time"

	"weft/internal/model"
	"weft/lmac"
)

const (
	// Term is how long after asking for a tree a host may send on it.
	Term = 3 * time.Second
	// kept is how long the manager and the switches keep it, which allows for frames on their way.
	kept = Term + time.Second

	// MaxTrees is how many trees a fabric has at once.
	MaxTrees = 1024
	// A tenant gets another tree while it has less than this part of those that are free.
	tenantShare = 8
)

// A Wish is a host's for a tree.
type Wish struct {
	Network model.NetworkName
	Group   netip.Addr
	// Members are the hosts that have joined, in an order that all senders agree on.
	Members []lmac.PMAC
}

func (w Wish) digest() [sha256.Size]byte {
	group := w.Group.As16()
	b := append(append([]byte(w.Network), 0), group[:]...)
	for _, host := range w.Members {
		b = append(b, host.Pod, host.Position, host.Port)
	}
	return sha256.Sum256(b)
}

// A tree never changes its members: other members make another tree. So a sender
// knows exactly whom a frame reaches, however far the news of a join has spread.
type tree struct {
	id      uint32
	digest  [sha256.Size]byte
	tenant  model.TenantName
	members []lmac.PMAC
	// seniority is how many trees its tenant had before it.
	seniority int
	// senders has until when each edge needs it.
	senders map[Prefix]time.Duration

	layout
	// planted is the serial at which it was laid out; 0 while that is due.
	planted uint64
	// used says that it has served a sender once, so that hosts may be sending on it.
	used bool
}

type leases struct {
	trees map[uint32]*tree
	held  map[model.TenantName]int
}

// Lease keeps a tree for a sender for another [Term], and returns its ID, or 0 if
// there is no room for it. If the tree or the sender is news, an update is due.
func (l *leases) Lease(now time.Duration, sender lmac.PMAC, w Wish) (id uint32, news bool) {
	if l.trees == nil {
		l.trees, l.held = map[uint32]*tree{}, map[model.TenantName]int{}
	}
	// The next manager will come to the same ID, and so finds the tree in place.
	digest := w.digest()
	id = binary.BigEndian.Uint32(digest[:])
	for id == broadcast || l.trees[id] != nil && l.trees[id].digest != digest {
		id++
	}
	t := l.trees[id]
	if t == nil {
		tenant := w.Network.Tenant()
		if l.held[tenant]*tenantShare >= MaxTrees-len(l.trees) {
			return 0, false
		}
		t = &tree{id: id, digest: digest, tenant: tenant, members: w.Members, seniority: l.held[tenant], senders: map[Prefix]time.Duration{}}
		l.trees[id] = t
		l.held[tenant]++
	}
	at := Prefix{sender.Pod, sender.Position}
	if _, known := t.senders[at]; !known {
		t.planted = 0
	}
	t.senders[at] = now + kept
	return id, t.planted == 0
}

// Expire forgets the senders that have stopped asking, and reports whether an update is due.
func (l *leases) Expire(now time.Duration) (news bool) {
	for id, t := range l.trees {
		before := len(t.senders)
		maps.DeleteFunc(t.senders, func(_ Prefix, until time.Duration) bool { return until <= now })
		if len(t.senders) < before {
			t.planted, news = 0, true
		}
		if len(t.senders) == 0 {
			delete(l.trees, id)
			if l.held[t.tenant]--; l.held[t.tenant] == 0 {
				delete(l.held, t.tenant)
			}
		}
	}
	return news
}
