package state

import (
	"fmt"

	"weft/internal/model"
)

// KindRestore is the record of the latest restore from a backup.
const KindRestore Kind = "restore"

// A Restore says where a restored cluster began. It is zero in any other.
type Restore struct {
	// Epoch goes into each binding that the servers decide.
	Epoch uint32
	// Revision is beyond all from before the restore, and before all since.
	Revision int64
	// Offset makes the cluster's revisions of etcd's, which cannot be made to jump.
	Offset int64
}

// PutRestore records a restore.
func PutRestore(r Restore) Edit {
	return put(KindRestore, "", fmt.Append(nil, r.Epoch, r.Revision, r.Offset))
}

// Decided returns the binding with which the write that follows this state succeeds b.
func (s *State) Decided(b model.Binding, to model.Host) model.Binding {
	b.Epoch = max(b.Epoch, s.Restore.Epoch)
	return b.Decided(to, s.Revision)
}
