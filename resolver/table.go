package resolver

import (
	"container/heap"
	"math"

	"weft/internal/model"
)

// A table is all that a host knows of the directory. A change to it costs no
// more than its own size, and the view is made only when somebody asks. It does no I/O.
type table struct {
	draft
	revision int64 // of the stream's last change
	self     model.HostID

	ports     map[model.PortName]*entry
	shelves   map[model.NetworkName]*shelf
	lastShelf uint32
	news      News
	leftovers Leftovers

	// These are about partial networks only.
	crowd   crowd
	index   map[key]*entry
	clashes []clash
	graves  graves
	kept    map[model.PortName]bool
	// untold has the revisions of the holds that the server has yet to hear of, and the releases.
	untold map[model.PortName]int64
	// adoptions counts the times that the table has come to have a port of whose changes the server does not tell yet.
	adoptions uint64

	// unsaved has the ports that have changed since the last record; nil if nothing is saved.
	unsaved map[model.PortName]bool

	// The last view, and what of it is out of date.
	shown                *model.View
	shownEdits           uint64
	newPorts, newSummary bool
}

// released is the revision, in untold, of a port that is held no longer.
const released = -1

// A clash is an entry that has taken a key from another.
type clash struct {
	key          key
	taker, other *entry
}

func newTable() *table {
	return &table{ports: map[model.PortName]*entry{}, shelves: map[model.NetworkName]*shelf{}, index: map[key]*entry{}}
}

// show returns the view, which is the very same as before if nothing has changed.
func (t *table) show() *model.View {
	if t.view == nil || t.edits == t.shownEdits {
		return t.shown
	}
	v := t.lend()
	if t.shown != nil {
		v.Ports, v.Partial = t.shown.Ports, t.shown.Partial
	}
	if t.newPorts || v.Ports == nil || len(t.leftovers) > 0 {
		v.Ports = make(map[model.PortName]model.Port, len(t.ports))
		for name, e := range t.ports {
			v.Ports[name] = t.withNews(e)
		}
		t.leftovers.layOver(&v)
	}
	if t.newSummary {
		v.Partial = make(map[model.NetworkName]model.Summary, t.crowd.Len())
		for name, s := range t.shelves {
			if s.partial {
				v.Partial[name] = s.summary
			}
		}
	}
	t.shown, t.shownEdits, t.newPorts, t.newSummary = &v, t.edits, false, false
	return t.shown
}

func (t *table) withNews(e *entry) model.Port {
	p := e.Port
	if b, ok := t.news[p.Name]; ok {
		p.Binding = b
	}
	return p
}

func (t *table) touch(name model.PortName) {
	t.edits++
	if t.newPorts = true; t.unsaved != nil {
		t.unsaved[name] = true
	}
}

func (t *table) tell(name model.PortName, revision int64) {
	if t.untold == nil {
		t.untold = map[model.PortName]int64{}
	}
	t.untold[name] = revision
}

// adopt has the server tell of the changes since a revision to a port that is in the view already.
func (t *table) adopt(name model.PortName, revision int64) {
	t.tell(name, revision)
	t.adoptions++
}

func (t *table) own(p *model.Port) bool { return p.Binding.Bound() && p.Binding.HostID == t.self }

// put adds or replaces a port, whose network is followed. The caller settles the clashes.
func (t *table) put(s *shelf, p *model.Port, revision int64) *entry {
	e := t.ports[p.Name]
	if e == nil {
		e = &entry{shelf: s}
		t.ports[p.Name] = e
	} else {
		t.unindex(e)
	}
	if e.provisional && e.Binding.Newer(p.Binding) && !t.news[p.Name].Newer(e.Binding) {
		t.setNews(p.Name, e.Binding)
		e.hearsay = true
	}
	e.Port, e.revision, e.provisional, s.digest = *p, revision, false, 0
	t.touch(p.Name)
	t.file(e)
	t.reindex(e)
	return e
}

// file puts an entry in the right queue, if it is not there.
func (t *table) file(e *entry) {
	to := &e.shelf.spare
	if !e.shelf.partial || t.own(&e.Port) || t.kept[e.Name] {
		to = &e.shelf.fixed
	}
	if e.queue != to {
		t.crowd.move(e, to)
	}
}

// refresh makes an entry the last of its network to be evicted.
func (t *table) refresh(e *entry) { t.crowd.move(e, e.queue) }

func (t *table) drop(e *entry) {
	t.unindex(e)
	t.crowd.move(e, nil)
	delete(t.ports, e.Name)
	e.shelf.digest = 0
	if t.touch(e.Name); e.shelf.partial && !t.kept[e.Name] {
		t.tell(e.Name, released)
	}
}

func (t *table) reindex(e *entry) {
	if !e.shelf.partial {
		return
	}
	for k := range e.keys() {
		if other := t.index[k]; other != nil && other != e {
			t.clashes = append(t.clashes, clash{k, e, other})
		}
		t.index[k] = e
	}
}

func (t *table) unindex(e *entry) {
	if !e.shelf.partial {
		return
	}
	for k := range e.keys() {
		if t.index[k] == e {
			delete(t.index, k)
		}
	}
}

// settle ends a change. An address that two ports still have has passed from
// the older entry, which goes unless it must stay until the server corrects it.
func (t *table) settle() {
	for _, c := range t.clashes {
		newer, older := c.taker, c.other
		if older.revision > newer.revision {
			newer, older = older, newer
		}
		if newer.queue == nil || older.queue == nil || !newer.has(c.key) || !older.has(c.key) {
			continue
		}
		if t.index[c.key] = newer; older.spare() {
			t.drop(older)
		}
	}
	t.clashes = nil
	t.sift()
}

// evict leaves at most so many entries that are neither the host's own nor kept.
func (t *table) evict(room int) {
	for t.crowd.spare > max(room, 0) {
		t.drop(t.crowd.shelves[0].spare.first)
	}
}

// keep replaces the ports that are held whether or not anybody asks for them.
func (t *table) keep(names []model.PortName) {
	was := t.kept
	t.kept = make(map[model.PortName]bool, len(names))
	for _, name := range names {
		if t.kept[name] = true; !was[name] {
			t.tell(name, 0)
		}
		if e := t.ports[name]; e != nil {
			t.file(e)
		}
	}
	for name := range was {
		if e := t.ports[name]; e != nil && e.shelf.partial {
			t.file(e)
		} else if !t.kept[name] {
			t.tell(name, released)
		}
	}
}

// holdAll makes ready for a new stream, whose server knows nothing of this host.
func (t *table) holdAll() {
	t.untold = nil
	for name := range t.kept {
		t.tell(name, 0)
	}
	for _, s := range t.crowd.shelves {
		for e := s.spare.first; e != nil; e = e.next {
			t.tell(e.Name, 0)
		}
	}
}

// empty drops a network's ports, but for those that are newer than a revision, and leaves it whole.
func (t *table) empty(s *shelf, revision int64) {
	for _, e := range s.entries() {
		if t.drop(e); e.revision > revision {
			t.ports[e.Name] = e
			t.crowd.move(e, &s.fixed)
		}
	}
	if s.partial {
		heap.Remove(&t.crowd, s.rank)
		s.partial, s.summary, t.newSummary = false, model.Summary{}, true
		t.edits++
	}
}

// reshelve applies all of an update but its ports. It returns the networks that have ceased to be whole.
func (t *table) reshelve(u *update) (parted []*shelf) {
	t.apply(u)
	t.revision = u.GetRevision()
	gone := func(name model.NetworkName) {
		if s := t.shelves[name]; s != nil {
			t.empty(s, math.MaxInt64)
			delete(t.shelves, name)
		}
	}
	if u.GetSnapshot() {
		t.self = model.HostID(u.GetHostId())
		filled := map[model.NetworkName]bool{} // those that keep their entries
		for _, name := range u.GetUnchangedNetworks() {
			filled[model.NetworkName(name)] = true
		}
		for _, m := range u.GetSummaries() {
			filled[model.NetworkName(m.GetNetwork())] = true
		}
		for name, s := range t.shelves {
			if _, stays := t.view.Networks[name]; !stays {
				gone(name)
			} else if !filled[name] {
				t.empty(s, t.revision)
			}
		}
	}
	for _, name := range u.GetRemovedNetworks() {
		gone(model.NetworkName(name))
	}
	for _, name := range u.GetWholeNetworks() {
		if s := t.shelves[model.NetworkName(name)]; s != nil {
			t.empty(s, t.revision)
		}
	}
	for _, n := range u.networks {
		if t.shelves[n.Name] == nil {
			t.lastShelf++
			t.shelves[n.Name] = &shelf{id: t.lastShelf}
		}
	}
	for i, m := range u.GetSummaries() {
		s := t.shelves[model.NetworkName(m.GetNetwork())]
		s.summary, t.newSummary = u.summaries[i], true
		if t.edits++; !s.partial {
			s.partial, parted = true, append(parted, s)
			heap.Push(&t.crowd, s)
			for _, e := range s.entries() {
				t.file(e)
				t.reindex(e)
			}
		}
	}
	return parted
}
