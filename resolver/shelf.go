package resolver

import (
	"container/heap"
	"encoding/binary"
	"iter"
	"net/netip"

	"weft/internal/model"
)

// An entry is a port in the view.
type entry struct {
	model.Port
	// revision is one at which the port was so; 0 if another host said it.
	revision    int64
	provisional bool
	// hearsay says that its news, if it has any, are from another host's answer.
	hearsay bool

	shelf      *shelf
	queue      *queue
	prev, next *entry
}

// A shelf has one network's entries.
type shelf struct {
	id      uint32
	partial bool
	summary model.Summary
	digest  model.Digest // of its entries; 0 if that is yet to be made
	// spare has the entries that may be evicted, and fixed the others.
	spare, fixed queue
	rank         int // its place in the crowd
}

// entries allows each to be removed, or filed anew, in its turn.
func (s *shelf) entries() []*entry {
	all := make([]*entry, 0, s.spare.len+s.fixed.len)
	for _, e := range []*entry{s.spare.first, s.fixed.first} {
		for ; e != nil; e = e.next {
			all = append(all, e)
		}
	}
	return all
}

// A queue has first the entry that was asked for longest ago.
type queue struct {
	first, last *entry
	len         int
}

func (q *queue) push(e *entry) {
	if e.queue, e.prev, e.next = q, q.last, nil; q.last == nil {
		q.first = e
	} else {
		q.last.next = e
	}
	q.last = e
	q.len++
}

func (q *queue) remove(e *entry) {
	if e.prev == nil {
		q.first = e.next
	} else {
		e.prev.next = e.next
	}
	if e.next == nil {
		q.last = e.prev
	} else {
		e.next.prev = e.prev
	}
	e.queue, e.prev, e.next = nil, nil, nil
	q.len--
}

func (e *entry) spare() bool { return e.queue == &e.shelf.spare }

// A crowd is a heap of the partial networks' shelves. Evictions come from the
// first, which has the most to spare, so a guest that scans displaces only what
// its own network has looked up.
type crowd struct {
	shelves []*shelf
	spare   int
}

// move puts an entry at the end of one of its shelf's queues, or with nil in neither.
func (c *crowd) move(e *entry, to *queue) {
	s := e.shelf
	had := s.spare.len
	if e.queue != nil {
		e.queue.remove(e)
	}
	if to != nil {
		to.push(e)
	}
	if s.spare.len != had {
		c.spare += s.spare.len - had
		heap.Fix(c, s.rank)
	}
}

func (c *crowd) Len() int           { return len(c.shelves) }
func (c *crowd) Less(i, j int) bool { return c.shelves[i].spare.len > c.shelves[j].spare.len }

func (c *crowd) Swap(i, j int) {
	s := c.shelves
	s[i], s[j] = s[j], s[i]
	s[i].rank, s[j].rank = i, j
}

func (c *crowd) Push(s any) {
	s.(*shelf).rank = len(c.shelves)
	c.shelves = append(c.shelves, s.(*shelf))
}

func (c *crowd) Pop() any {
	c.shelves = c.shelves[:len(c.shelves)-1]
	return nil
}

// A key is what at most one port has: an address in a network, or a number. A
// MAC goes by its link-local address.
type key struct {
	shelf uint32 // 0 for a number
	bytes [16]byte
}

func (s *shelf) key(a netip.Addr) key { return key{s.id, a.As16()} }

func numberKey(n model.PortNumber) (k key) {
	binary.BigEndian.PutUint32(k.bytes[:], uint32(n.Host)<<16|uint32(n.Number))
	return k
}

func (e *entry) keys() iter.Seq[key] {
	return func(yield func(key) bool) {
		if !e.MAC.IsZero() && !yield(e.shelf.key(model.LinkLocal(e.MAC))) {
			return
		}
		for _, a := range e.IPs {
			if !yield(e.shelf.key(a)) {
				return
			}
		}
		for _, n := range e.Numbers {
			if !yield(numberKey(n)) {
				return
			}
		}
	}
}

func (e *entry) has(k key) bool {
	for own := range e.keys() {
		if own == k {
			return true
		}
	}
	return false
}
