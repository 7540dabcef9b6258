package store

import (
	"slices"

	"weft/repo/internal/state"
)

// maxGroupBytes leaves room in the 1.5 MiB that an etcd takes by default.
const maxGroupBytes = 1 << 20

// A group is the updates that share a write. Each was decided from the base and
// the edits of those before it, so they stand or fall together, refusals too.
type group struct {
	base    *state.State
	updates []*update
	edits   []state.Edit // one for each record
	edited  map[state.Key]bool
	bytes   int

	draft   *state.State // the base, with the first of the edits
	applied int
}

// gather decides as many of the updates as can share a write, and returns the rest.
func gather(base *state.State, waiting []*update) (g *group, rest []*update) {
	g = &group{base: base, draft: base, edited: map[state.Key]bool{}}
	for i, u := range waiting {
		if g.catchUp() != nil { // the watch will say what is wrong
			return g, waiting[i:]
		}
		edits := lastOfEach(u.run(g.draft))
		if u.synced && len(edits)+len(g.edits) == 0 {
			u.answer(base.Revision)
			continue
		}
		if !g.add(u, edits) {
			return g, waiting[i:]
		}
		// A plan learns of other plans by ConfigRevision, and a client of other
		// clients by an object's version, so no two may share a revision.
		if slices.ContainsFunc(edits, func(e state.Edit) bool { return e.Kind.Configures() }) {
			return g, waiting[i+1:]
		}
	}
	return g, nil
}

// catchUp brings the draft up to date. An update that is alone needs none.
func (g *group) catchUp() error {
	if g.applied == 0 && len(g.edits) > 0 {
		g.draft = g.base.Clone()
	}
	for ; g.applied < len(g.edits); g.applied++ {
		if err := g.draft.Apply(g.edits[g.applied], g.base.Revision+1); err != nil {
			return err
		}
		g.draft.Revision = g.base.Revision
	}
	return nil
}

// add reports whether the group has room for an update. A record changes only
// once in a revision: a binding's generation and the age of a number rely on that.
func (g *group) add(u *update, edits []state.Edit) bool {
	bytes := g.bytes
	for _, e := range edits {
		if g.edited[e.Key] {
			return false
		}
		const framing = 32
		bytes += framing + len(e.Kind) + len(e.Name) + len(e.Value)
	}
	if len(g.edits) > 0 && (bytes > maxGroupBytes || len(g.edits)+len(edits) > MaxEdits) {
		return false
	}
	for _, e := range edits {
		g.edited[e.Key] = true
	}
	g.updates, g.edits, g.bytes = append(g.updates, u), append(g.edits, edits...), bytes
	return true
}

func lastOfEach(edits []state.Edit) (last []state.Edit) {
	if len(edits) < 2 {
		return edits
	}
	seen := make(map[state.Key]bool, len(edits))
	for _, e := range slices.Backward(edits) {
		if !seen[e.Key] {
			seen[e.Key], last = true, append(last, e)
		}
	}
	slices.Reverse(last)
	return last
}
