package datapath

import (
	"errors"
	"maps"
	"slices"
)

// Entries returns how many each table has, by its name. For connections that is as of their last sweep, plus the new ones.
func (d *Datapath) Entries() (map[string]int, error) {
	t := &d.tables
	n := map[string]int{
		bpfMapPorts: len(t.ports.have), bpfMapPlaces: len(t.places.have), bpfMapOwners: len(t.owners.have),
		bpfMapNetworks: len(t.networks.have), bpfMapAudiences: len(t.audiences.have), bpfMapHosts: len(t.hosts.have),
		bpfMapRoutes: len(t.routes.have), bpfMapNumbers: len(t.numbers.have), bpfMapWays: len(t.ways.have),
		bpfMapRemotes: len(t.remotes.have), bpfMapServices: len(t.services.have), bpfMapMappings: len(t.mappings.have),
		bpfMapConnections: 0, bpfMapLearned: 0, bpfMapNeighbours: 0,
	}
	err := errors.Join(
		each(d.objects.Maps[bpfMapLoads], func(_ uint32, load bpfLoad) { n[bpfMapConnections] += int(load.All) }),
		each(d.objects.Maps[bpfMapLearned], func(bpfMacKey, bpfSighting) { n[bpfMapLearned]++ }),
		each(d.objects.Maps[bpfMapNeighbours], func(bpfIpKey, bpfNeighbour) { n[bpfMapNeighbours]++ }),
	)
	return n, err
}

// Reasons returns every reason to drop a frame.
func Reasons() ([]string, error) {
	names, err := reasonNames()
	return slices.DeleteFunc(slices.Sorted(maps.Values(names)), func(name string) bool { return name == names[bpfDropReasonDROP_NONE] }), err
}
