package directory

import "weft/internal/model"

// Resume takes the digests of the networks that the host has whole, so that the
// first snapshot can leave out those that are right. It must precede the first Next.
func (f *Follower) Resume(digests map[string]uint64) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.digests = digests
}

// unchanged reports whether the host has a network's ports as they are.
func (c *change) unchanged(name model.NetworkName) bool {
	has, ok := c.digests[string(name)]
	if !ok {
		return false
	}
	var is model.Digest
	for p := range c.state.Ports(string(name)) {
		is.Add(&p)
	}
	return uint64(is) == has
}
