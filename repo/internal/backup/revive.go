package backup

import (
	"slices"
	"time"

	"weft/encap"
	"weft/internal/model"
	"weft/repo/internal/state"
)

// What the lost cluster did after the backup is unknown, and so are earlier
// restores of the same backup. The clock stands in for both: it counts epochs in
// seconds, and revisions faster than a store writes. Those fit the 44 bits that
// a generation has for them until 2093.
const revisionsASecond = 8192

var origin = time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)

// The allocators skip this much, and VNIs and host IDs more as a backup ages.
const (
	skippedVNIs, vniEvery       = 16384, 10 * time.Second
	skippedHostIDs, hostIDEvery = 256, time.Hour
	skippedNumbers              = 4096
)

// A Revival turns a backup's records into those of the restored cluster.
// Bindings stay as they are, so that the later ones which hosts know are newer.
type Revival struct {
	// Revision is where the restored cluster's revisions begin.
	Revision int64

	age    time.Duration
	second uint32
	// old has the backup's hosts and allocators.
	old        state.State
	lastNumber map[model.HostID]uint16
}

// Revive begins a restore at a time.
func Revive(h Header, now time.Time) *Revival {
	age := max(0, now.Sub(h.Taken)) // this machine's clock may be behind
	second := max(0, h.Taken.Add(age).Unix()-origin.Unix())
	return &Revival{
		Revision: max(second*revisionsASecond, h.Revision+revisionsASecond),
		age:      age, second: uint32(second), lastNumber: map[model.HostID]uint16{},
	}
}

// Record returns what takes the place of one of the backup's records.
func (r *Revival) Record(e state.Edit) ([]state.Edit, error) {
	switch e.Kind {
	case state.KindServer, state.KindManager:
		return nil, nil
	case state.KindLastVNI, state.KindLastHostID, state.KindFreeHostID, state.KindRestore:
		return nil, r.old.Apply(e, 0)
	case state.KindHost:
		return []state.Edit{e}, r.old.Apply(e, 0)
	case state.KindNumbers:
		// A host with tables from before the restore may take a number for another port.
		var alone state.State
		err := alone.Apply(e, 0)
		numbers := slices.Clone(alone.Numbers(model.PortName(e.Name)))
		for i, n := range numbers {
			numbers[i].Since, r.lastNumber[n.Host] = r.Revision, max(r.lastNumber[n.Host], n.Number)
		}
		return []state.Edit{state.PutNumbers(model.PortName(e.Name), numbers)}, err
	case state.KindFreeNumber:
		f, err := state.ParseFreeNumber(e.Name, e.Value)
		f.LastUsed, r.lastNumber[f.Host] = r.Revision, max(r.lastNumber[f.Host], f.Number)
		return []state.Edit{state.PutFreeNumber(f)}, err
	}
	return []state.Edit{e}, nil
}

// Finish returns the records that follow the backup's, for an etcd that was at a revision before them all.
func (r *Revival) Finish(etcdRevision int64) []state.Edit {
	vnis := min(skippedVNIs+int64(r.age/vniEvery), int64(encap.MaxVNI-r.old.LastVNI)/2)
	lastID := model.HostID(min(int64(r.old.LastHostID)+skippedHostIDs+int64(r.age/hostIDEvery), model.MaxHosts))
	edits := []state.Edit{
		state.PutRestore(state.Restore{Epoch: max(r.second, r.old.Restore.Epoch+1), Revision: r.Revision, Offset: r.Revision - etcdRevision}),
		state.PutLastVNI(r.old.LastVNI + encap.VNI(vnis)),
		state.PutLastHostID(lastID),
	}
	// No host ID is lost: each is used once every host has heard of the restore.
	for f := range r.old.FreeHostIDs() {
		edits = append(edits, state.PutFreeHostID(state.FreeHostID{ID: f.ID, LastUsed: r.Revision}))
	}
	for id := int(r.old.LastHostID) + 1; id <= int(lastID); id++ {
		edits = append(edits, state.PutFreeHostID(state.FreeHostID{ID: model.HostID(id), LastUsed: r.Revision}))
	}
	for h := range r.old.Hosts("") {
		// New numbers follow the highest that is held or free.
		last := r.lastNumber[h.ID]
		if skip := min(skippedNumbers, (model.MaxPortNumber-last)/2); skip > 0 {
			edits = append(edits, state.PutFreeNumber(state.FreeNumber{Host: h.ID, Number: last + skip, LastUsed: r.Revision}))
		}
	}
	return edits
}
