package resolver

import (
	"reflect"
	"slices"

	"weft/internal/model"
)

// follow takes in a change from the stream, whole or not at all.
func (t *table) follow(u *update, capacity int) error {
	if err := u.fits(t.view); err != nil {
		return err
	}
	if err := t.resume(u); err != nil {
		return err
	}
	revision := u.GetRevision()
	if u.GetSnapshot() && revision < t.revision { // the server's data directory is an older copy
		t.graves = graves{}
		for _, e := range t.ports {
			e.revision = 0
		}
	}
	// What a network had while it was whole may be in use, so it stays until it is evicted.
	for _, s := range t.reshelve(u) {
		for _, e := range s.entries() {
			if u.GetSnapshot() {
				t.adopt(e.Name, 0)
			} else {
				t.adopt(e.Name, revision)
			}
		}
	}
	for _, name := range u.GetRemovedPorts() {
		if e := t.ports[model.PortName(name)]; e != nil && e.revision <= revision {
			t.drop(e)
		}
		if s := t.shelves[model.PortName(name).Network()]; s != nil && s.partial {
			t.graves.dig(model.PortName(name), revision)
		}
	}
	for i := range u.ports {
		t.pushed(&u.ports[i], revision)
	}
	if u.GetSnapshot() {
		t.revalidate()
	}
	t.evict(capacity)
	t.settle()
	return nil
}

func (t *table) pushed(p *model.Port, revision int64) {
	s, e := t.shelves[p.Name.Network()], t.ports[p.Name]
	switch {
	case e != nil && e.revision > revision: // another server is ahead
		return
	case !s.partial:
	case e == nil && !t.own(p) && !t.kept[p.Name]: // it was evicted meanwhile
		return
	case e == nil:
	case t.own(&e.Port) && !t.own(p): // the server told of it only as the host's own
		t.adopt(p.Name, revision)
	}
	t.put(s, p, revision)
}

// revalidate asks after the ports of partial networks that a snapshot has left out.
func (t *table) revalidate() {
	for _, s := range t.crowd.shelves {
		for _, e := range s.entries() {
			if e.revision < t.revision {
				t.adopt(e.Name, 0)
			}
			t.touch(e.Name) // the record of a snapshot has them all
		}
	}
	for _, e := range t.ports {
		t.file(e)
	}
}

// maxGraves is how many removed ports are remembered by name.
const maxGraves = 1024

// graves say when the stream removed ports, which an older answer would bring back.
type graves struct {
	forgotten int64 // the revision up to which any port may have been removed
	removed   map[model.PortName]int64
}

func (g *graves) dig(name model.PortName, revision int64) {
	if len(g.removed) == maxGraves {
		*g = graves{forgotten: revision}
	}
	if g.removed == nil {
		g.removed = map[model.PortName]int64{}
	}
	g.removed[name] = revision
}

// since reports whether one of the ports may have been removed after a revision.
func (g *graves) since(revision int64, ports []model.Port) bool {
	for i := range ports {
		if max(g.forgotten, g.removed[ports[i].Name]) > revision {
			return true
		}
	}
	return false
}

// answered takes in what a server had at a revision, and makes room for it.
func (t *table) answered(ports []model.Port, revision int64, capacity int) {
	// Those that are known go first, or making room might forget that they are newer.
	added := make([]*model.Port, 0, len(ports))
	for i := range ports {
		p := &ports[i]
		switch e := t.ports[p.Name]; {
		case e == nil:
			added = append(added, p)
		case !e.shelf.partial:
		case !e.provisional && (e.revision >= revision || e.Binding.Newer(p.Binding) || reflect.DeepEqual(&e.Port, p)):
			t.refresh(e)
		default:
			t.refresh(t.put(e.shelf, p, revision))
			t.adopt(p.Name, revision)
		}
	}
	t.evict(capacity - len(added))
	for _, p := range added {
		if s := t.shelves[p.Name.Network()]; s != nil && s.partial {
			t.put(s, p, revision)
			t.adopt(p.Name, revision)
		}
	}
	t.evict(capacity)
	t.settle()
}

// heard takes in what other hosts have answered. Of a port that is known, only a newer binding counts.
func (t *table) heard(ports []model.Port, queries []model.Query, capacity int) {
	for i := range ports {
		p := &ports[i]
		switch s := t.shelves[p.Name.Network()]; {
		case s == nil || !s.partial || !t.plausible(p.Binding):
		case !slices.ContainsFunc(queries, func(q model.Query) bool { return q.Matches(*p) }):
		case t.ports[p.Name] != nil:
			if t.learn(p.Name, p.Binding) {
				t.ports[p.Name].hearsay = true
				t.touch(p.Name)
			}
		default:
			t.evict(capacity - 1)
			t.put(s, p, 0).provisional = true
			t.adopt(p.Name, 0)
		}
	}
	t.settle()
}

// restore takes in a record of the cache.
func (t *table) restore(u *update, provisional bool) error {
	if err := u.fits(t.view); err != nil {
		return err
	}
	if u.GetSnapshot() {
		*t = *newTable()
	}
	t.reshelve(u)
	for _, name := range u.GetRemovedPorts() {
		if e := t.ports[model.PortName(name)]; e != nil {
			t.drop(e)
		}
	}
	for i := range u.ports {
		p := &u.ports[i]
		if e := t.put(t.shelves[p.Name.Network()], p, t.revision); provisional {
			e.revision, e.provisional = 0, true
		}
	}
	t.clashes, t.untold, t.news = nil, nil, nil // news have a file of their own
	return nil
}

// find returns the entry that a query asks for, if the query can match no other.
func (t *table) find(q *model.Query, s *shelf) *entry {
	switch {
	case q.Port != "":
		return t.ports[q.Port]
	case q.Number.Number != 0:
		return t.index[numberKey(q.Number)]
	case q.IP.IsValid():
		return t.index[s.key(q.IP)]
	}
	return t.index[s.key(model.LinkLocal(q.MAC))]
}

// networkOf returns "" for a query by number.
func networkOf(q *model.Query) model.NetworkName {
	switch {
	case q.Port != "":
		return q.Port.Network()
	case q.Number.Number != 0:
		return ""
	}
	return q.Network
}

// standing says what can settle a query: an entry, if there is one; a lookup; the stream.
func (t *table) standing(q *model.Query) (e *entry, lookup, stream bool) {
	if q.Port == "" && q.Number.Number != 0 {
		e = t.find(q, nil)
		return e, t.crowd.Len() > 0, e == nil && (t.view == nil || t.crowd.Len() < len(t.shelves))
	}
	if s := t.shelves[networkOf(q)]; s != nil && s.partial {
		return t.find(q, s), true, false
	}
	return nil, false, true
}

// runs reports whether an entry needs no second look: the port may have started just now.
func (t *table) runs(e *entry) bool {
	return e != nil && (e.Binding.Bound() || t.news[e.Name].Bound())
}
