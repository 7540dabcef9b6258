package resolver

import (
	"fmt"
	"slices"

	"weft/internal/model"
)

// maxDigests keeps a stream's first request within its limit.
const maxDigests = 512

// digests tells a new stream's server which networks' ports it need not send.
func (t *table) digests() map[string]uint64 {
	digests := map[string]uint64{}
	for name, s := range t.shelves {
		if s.partial || s.fixed.len == 0 || len(digests) == maxDigests {
			continue
		}
		if s.digest == 0 {
			for e := s.fixed.first; e != nil; e = e.next {
				s.digest.Add(&e.Port)
			}
		}
		digests[string(name)] = uint64(s.digest)
	}
	return digests
}

// resume takes the ports that a snapshot leaves out as if it had brought them.
func (t *table) resume(u *update) error {
	for _, text := range u.GetUnchangedNetworks() {
		name := model.NetworkName(text)
		if s := t.shelves[name]; s == nil || s.partial || !slices.ContainsFunc(u.networks, func(n model.Network) bool { return n.Name == name }) {
			return fmt.Errorf("the directory left out the ports of network %.200q, which this host lacks", name)
		}
	}
	for _, name := range u.GetUnchangedNetworks() {
		for e := t.shelves[model.NetworkName(name)].fixed.first; e != nil; e = e.next {
			e.revision = u.GetRevision()
			t.touch(e.Name)
		}
	}
	return nil
}
