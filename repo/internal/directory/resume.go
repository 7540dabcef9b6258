package directory

import (
	"sync"

	"weft/internal/model"
)

// Resume takes the digests of the networks that the host has whole, so that the
// first snapshot can leave out those that are right. It must precede the first Next.
func (f *Follower) Resume(digests map[string]uint64) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.digests = digests
}

// A digest is made by the first of a network's followers that needs it, without the directory's lock.
type digest struct {
	once sync.Once
	sum  model.Digest
}

// An offer is what a host has of a network, and what it should have.
type offer struct {
	has model.Digest
	is  *digest
}

// resumable returns the host's offers for the networks.
func (f *Follower) resumable(networks set[model.NetworkName]) map[model.NetworkName]offer {
	if len(f.digests) == 0 {
		return nil
	}
	d, offers := f.dir, map[model.NetworkName]offer{}
	for name := range networks {
		if has, ok := f.digests[string(name)]; ok && d.census.ports(name) > 0 {
			if d.digests[name] == nil {
				d.digests[name] = &digest{}
			}
			offers[name] = offer{model.Digest(has), d.digests[name]}
		}
	}
	return offers
}

// unchanged reports whether the host has a network's ports as they are.
func (c *change) unchanged(name model.NetworkName) bool {
	o, ok := c.resumable[name]
	if !ok {
		return false
	}
	o.is.once.Do(func() {
		for p := range c.state.Ports(string(name)) {
			o.is.sum.Add(&p)
		}
	})
	return o.is.sum == o.has
}
