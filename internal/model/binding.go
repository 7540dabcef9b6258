package model

import "cmp"

// A Binding says on which host a port runs. Of two bindings of a port the newer
// holds, in whatever order they become known.
type Binding struct {
	Host       HostName // empty while the port runs nowhere
	HostID     HostID
	Epoch      uint32
	Generation uint64
	IdleSince  int64 // of a port that runs nowhere, in seconds of Unix time; 0 if not known
}

// Bound reports whether the port runs on a host.
func (b Binding) Bound() bool { return b.HostID != 0 }

// Newer reports whether b holds against other.
func (b Binding) Newer(other Binding) bool {
	return cmp.Or(cmp.Compare(b.Epoch, other.Epoch), cmp.Compare(b.Generation, other.Generation), cmp.Compare(b.HostID, other.HostID)) > 0
}

// Next returns the binding with which a host, on its own, succeeds b. The zero
// Host frees the port.
func (b Binding) Next(to Host) Binding {
	return Binding{Host: to.Name, HostID: to.ID, Epoch: b.Epoch, Generation: b.Generation + 1}
}

// Decided returns the binding with which the server, whose store is at a
// revision, succeeds b. It is newer than all that hosts have made of older
// ones on their own, of which the server may not have heard.
func (b Binding) Decided(to Host, revision int64) Binding {
	const hostsOwnBits = 20
	next := b.Next(to)
	next.Generation = max(next.Generation, uint64(revision+1)<<hostsOwnBits)
	return next
}
