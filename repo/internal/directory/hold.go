package directory

import (
	"fmt"
	"slices"

	"weft/internal/model"
	"weft/repo/internal/state"
)

const (
	// maxNameLen is that of three labels and their slashes.
	maxNameLen = 3*63 + 2
	// historySize is how many changed ports are remembered, at least.
	historySize = 1 << 15
)

// Hold asks for the changes to ports that the host knows as they were at a
// revision, which may be another server's.
func (f *Follower) Hold(ports []string, revision int64) error {
	d := f.dir
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.followers[f.host] != f {
		return nil
	}
	for _, text := range ports {
		name := model.PortName(text)
		network := name.Network()
		if held := f.held[network]; !held[name] {
			if f.holds == model.MaxHeld || len(name) > maxNameLen {
				return fmt.Errorf("host %s may hold at most %d ports, whose names have at most %d bytes", f.host, model.MaxHeld, maxNameLen)
			}
			if held == nil {
				held = set[model.PortName]{}
				f.held[network] = held
			}
			held[name], d.holders[name] = true, append(d.holders[name], f)
			f.holds++
		}
		if d.history.mayHaveChanged(name, revision) && f.networks[network].extent == inPart {
			f.mark(state.Key{Kind: state.KindPort, Name: text}, d.state.Revision)
		}
	}
	return nil
}

// Release undoes Hold.
func (f *Follower) Release(ports []string) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	for _, name := range ports {
		f.release(model.PortName(name))
	}
}

func (f *Follower) release(name model.PortName) {
	held := f.held[name.Network()]
	if !held[name] {
		return
	}
	f.holds--
	if delete(held, name); len(held) == 0 {
		delete(f.held, name.Network())
	}
	if others := slices.DeleteFunc(f.dir.holders[name], func(g *Follower) bool { return g == f }); len(others) > 0 {
		f.dir.holders[name] = others
	} else {
		delete(f.dir.holders, name)
	}
}

// A history says when ports last changed, so that a host that has just looked
// one up is not sent it again.
type history struct {
	older, newer era
}

// An era has all the ports that changed after a revision, and before the next era.
type era struct {
	after   int64
	changed map[model.PortName]int64
}

func historyAfter(revision int64) history {
	return history{era{after: revision}, era{revision, map[model.PortName]int64{}}}
}

func (h *history) note(name model.PortName, revision int64) {
	if len(h.newer.changed) == historySize {
		h.older, h.newer = h.newer, era{revision, map[model.PortName]int64{}}
	}
	h.newer.changed[name] = revision
}

func (h *history) mayHaveChanged(name model.PortName, since int64) bool {
	return since == 0 || since < h.older.after || h.newer.changed[name] > since || since <= h.newer.after && h.older.changed[name] > since
}
