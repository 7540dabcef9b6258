package store

// Flush writes etcd's batch to its file. The sizes that it reports otherwise lag
// by up to 100 ms, in which a test can fill a small quota.
func (e *Embedded) Flush() { e.etcd.Server.Backend().ForceCommit() }
