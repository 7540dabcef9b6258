// Package numbering gives out and takes back ports' numbers. Where a frame has
// no VNI, tenants stay apart only as long as no host takes a number for another
// port than the server does. It does no I/O.
package numbering

import (
	"slices"

	"weft/internal/model"
	"weft/repo/internal/state"
)

// MaxEditsPerPort is how many records change with one port: its list, each
// number that it releases, and one that it takes. A port that is deleted takes
// none, which leaves room for its binding.
const MaxEditsPerPort = 1 + model.NumbersKept + 1

// Limits say when a host's free numbers are used again.
type Limits struct {
	// Highest is the last new number.
	Highest uint16
	// Resting is how many must be free before they are preferred to new ones.
	// Each is a record, so without it a host would come to have Highest of those.
	Resting int
}

// Default has a server's limits.
var Default = Limits{Highest: model.MaxPortNumber, Resting: model.MaxHostPorts}

// A Write gathers what one write to the store does to the numbers.
type Write struct {
	base, next *state.State
	limits     Limits
	forgotten  func(lastUsed int64) bool
	edits      []state.Edit
}

// New starts the write that follows a state. forgotten reports whether every
// host has programmed a later revision than lastUsed.
func New(current *state.State, limits Limits, forgotten func(lastUsed int64) bool) *Write {
	return &Write{base: current, next: current, limits: limits, forgotten: forgotten}
}

// Releasing starts a write that gives no number out.
func Releasing(current *state.State) *Write {
	return New(current, Limits{}, func(int64) bool { return false })
}

// Edits returns what must be written, all at once.
func (w *Write) Edits() []state.Edit { return w.edits }

// revision is the write's own. The store lets no other come between it and its
// base, so even where strangers share etcd and its count runs ahead, a view has
// the write exactly if it is at this revision or a later one.
func (w *Write) revision() int64 { return w.base.Revision + 1 }

func (w *Write) apply(e state.Edit) {
	if w.next == w.base {
		w.next = w.base.Clone()
	}
	if err := w.next.Apply(e, w.revision()); err != nil {
		panic(err) // the server itself has just encoded it
	}
}

func (w *Write) add(e state.Edit) {
	w.apply(e)
	w.edits = append(w.edits, e)
}

// Bind returns the numbers of a port that is being bound to a host, or with 0 freed.
func (w *Write) Bind(port model.PortName, host model.HostID) []model.PortNumber {
	held := w.next.Numbers(port)
	if host == 0 || !w.base.Fabric.NumbersPorts() || len(held) > 0 && held[0].Host == host {
		return held
	}
	first := model.Port{Numbers: held}.NumberOn(host)
	if first.Number == 0 {
		first = model.PortNumber{Host: host, Number: w.take(host), Since: w.revision()}
	}
	if first.Number == 0 {
		return held
	}
	kept := slices.Insert(without(held, host), 0, first)
	kept = kept[:min(len(kept), model.NumbersKept)]
	w.keep(port, kept)
	return kept
}

// take returns a number that is nobody's, in any host's tables; 0 if there is none.
func (w *Write) take(host model.HostID) uint16 {
	var oldest state.FreeNumber
	resting := 0
	for f := range w.next.FreeNumbers(host) {
		if resting++; resting == 1 {
			oldest = f
		}
		if resting >= w.limits.Resting {
			break
		}
	}
	last := w.next.LastNumber(host)
	spent := last >= w.limits.Highest
	// Not one that this very write frees, even if there is no host to wait for.
	stored := resting > 0 && oldest.LastUsed < w.base.Revision
	switch {
	case stored && (spent || resting >= w.limits.Resting) && w.forgotten(oldest.LastUsed):
		w.add(state.TakeFreeNumber(oldest))
		return oldest.Number
	case spent:
		return 0
	}
	return last + 1
}

// keep replaces a port's numbers, and frees those that it loses.
func (w *Write) keep(port model.PortName, kept []model.PortNumber) {
	held := w.next.Numbers(port)
	if slices.Equal(held, kept) {
		return
	}
	for _, n := range held {
		if !slices.Contains(kept, n) {
			w.add(state.PutFreeNumber(state.FreeNumber{Host: n.Host, Number: n.Number, LastUsed: w.base.Revision}))
		}
	}
	w.add(state.PutNumbers(port, kept))
}

func without(numbers []model.PortNumber, host model.HostID) []model.PortNumber {
	return slices.DeleteFunc(slices.Clone(numbers), func(n model.PortNumber) bool { return n.Host == host })
}

// Release frees all of a port's numbers.
func (w *Write) Release(port model.PortName) { w.keep(port, nil) }

// Vacate frees at most limit of the numbers on a host, and reports whether those were all.
func (w *Write) Vacate(host model.HostID, limit int) bool {
	for port := range w.base.NumberedOn(host) {
		if limit--; limit < 0 {
			return false
		}
		w.keep(port, without(w.next.Numbers(port), host))
	}
	return true
}

// Follow frees the numbers of the ports that other edits of the write delete or
// give another MAC, since a number stands for one MAC. A port that runs gets a new one.
func (w *Write) Follow(edits []state.Edit) {
	var touched []model.PortName
	for _, e := range edits {
		if was, _ := w.base.Port(model.PortName(e.Name)); e.Kind == state.KindPort && (was.Numbers != nil || was.Binding.Bound()) {
			w.apply(e)
			touched = append(touched, was.Name)
		}
	}
	// Only a port's last edit counts.
	slices.Sort(touched)
	for _, name := range slices.Compact(touched) {
		was, _ := w.base.Port(name)
		if is, exists := w.next.Port(name); !exists || is.MAC != was.MAC {
			w.Release(name)
			w.Bind(name, is.Binding.HostID)
		}
	}
}
