package datapath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
)

// A table is a kernel map that only the agent writes, and a copy of what it
// holds. In an array, a zero value stands for no entry.
type table[K, V comparable] struct {
	name string
	m    *ebpf.Map
	have map[K]V
}

func (t *table[K, V]) open(maps map[string]*ebpf.Map, name string) error {
	*t = table[K, V]{name: name, m: maps[name], have: map[K]V{}}
	var zero V
	return each(t.m, func(key K, value V) {
		if t.m.Type() != ebpf.Array || value != zero {
			t.have[key] = value
		}
	})
}

// put writes the wanted entries that are missing or differ.
func (t *table[K, V]) put(want map[K]V) error {
	for key, value := range want {
		if old, ok := t.have[key]; ok && old == value {
			continue
		}
		if err := t.m.Put(&key, &value); err != nil {
			return fmt.Errorf("writing the %s table: %w", t.name, err)
		}
		t.have[key] = value
	}
	return nil
}

// prune removes the entries that are not wanted.
func (t *table[K, V]) prune(want map[K]V) error {
	return t.pruneAmong(want, func(K) bool { return true })
}

func (t *table[K, V]) pruneAmong(want map[K]V, among func(K) bool) error {
	for key := range t.have {
		if _, ok := want[key]; ok || !among(key) {
			continue
		}
		var err error
		if t.m.Type() == ebpf.Array {
			err = t.m.Put(&key, new(V))
		} else {
			err = remove(t.m, key)
		}
		if err != nil {
			return fmt.Errorf("removing from the %s table: %w", t.name, err)
		}
		delete(t.have, key)
	}
	return nil
}

func remove[K any](m *ebpf.Map, key K) error {
	if err := m.Delete(&key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// each visits a map's entries. It reads them in batches, which unlike an
// iterator don't start over when the kernel deletes an entry meanwhile.
func each[K, V any](m *ebpf.Map, visit func(K, V)) error {
	const batch = 256
	keys, values := make([]K, batch), make([]V, batch)
	var cursor ebpf.MapBatchCursor
	for {
		n, err := m.BatchLookup(&cursor, keys, values, nil)
		for i := range n {
			visit(keys[i], values[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("reading %v: %w", m, err)
		}
	}
}

// tables are all the maps that the agent writes.
type tables struct {
	edition   table[uint32, uint32]
	settings  table[uint32, bpfSettings]
	devices   table[uint32, uint32]
	ports     table[uint32, bpfPort]
	places    table[bpfMacKey, bpfListing]
	stations  table[bpfLeg, bpfStation]
	numbers   table[uint32, bpfNumbered]
	revision  table[uint32, uint64]
	owners    table[bpfIpKey, bpfOwner]
	networks  table[uint32, bpfMembers]
	senders   table[uint32, uint32]
	hosts     table[uint32, bpfEnds]
	routes    routeTable
	audiences table[bpfIpKey, bpfMembers]
	ways      table[bpfPrefix, bpfWay]
	remotes   table[bpfPrefix, bpfRemote]
	services  table[bpfService, uint32]
	mappings  table[bpfAddressKey, bpfMapping]
	entrances table[bpfIp, bpfMapping]
	forbidden table[bpfPrefix, uint32]
	treePath  table[uint32, bpfPath]
	treeLease table[uint32, uint64]
}

func (t *tables) open(maps map[string]*ebpf.Map) error {
	return errors.Join(
		t.edition.open(maps, bpfMapEdition),
		t.revision.open(maps, bpfMapRevision),
		t.stations.open(maps, bpfMapStations),
		t.numbers.open(maps, bpfMapNumbers),
		t.settings.open(maps, bpfMapSettings),
		t.devices.open(maps, bpfMapDevices),
		t.ports.open(maps, bpfMapPorts),
		t.places.open(maps, bpfMapPlaces),
		t.owners.open(maps, bpfMapOwners),
		t.networks.open(maps, bpfMapNetworks),
		t.senders.open(maps, bpfMapSenders),
		t.hosts.open(maps, bpfMapHosts),
		t.routes.open(maps[bpfMapRoutes]),
		t.audiences.open(maps, bpfMapAudiences),
		t.ways.open(maps, bpfMapWays),
		t.remotes.open(maps, bpfMapRemotes),
		t.services.open(maps, bpfMapServices),
		t.mappings.open(maps, bpfMapMappings),
		t.entrances.open(maps, bpfMapEntrances),
		t.forbidden.open(maps, bpfMapForbidden),
		t.treePath.open(maps, bpfMapTreePath),
		t.treeLease.open(maps, bpfMapTreeLease),
	)
}

// republish voids what the programs have noted of places and numbers; see bpf/hint.h.
func (t *tables) republish() error { return t.edition.put(map[uint32]uint32{0: t.edition.have[0] + 1}) }

// put adds and changes entries, each after those that it refers to. A guest is
// let in last, when the way to everything is there.
func (t *tables) put(c contents) error {
	inUse := map[bpfSet]bool{}
	for _, p := range c.ports {
		inUse[p.Policy.Ingress], inUse[p.Policy.Egress] = true, true
	}
	// No port may get ahead of what holds it back: a connection is judged once for each revision.
	if err := errors.Join(
		t.forbidden.put(c.forbidden),
		t.services.put(c.services),
		t.remotes.put(c.remotes),
		t.remotes.pruneAmong(c.remotes, func(key bpfPrefix) bool { return inUse[key.Set] }),
	); err != nil {
		return err
	}
	return errors.Join(
		t.hosts.put(c.hosts),
		t.routes.put(c.routes),
		t.senders.put(c.senders),
		t.ways.put(c.ways),
		t.ports.put(c.ports),
		t.entrances.put(c.entrances),
		t.mappings.put(c.mappings),
		t.networks.put(c.networks),
		t.treePath.put(c.treePath),
		t.audiences.put(c.audiences),
		t.stations.put(c.stations),
		t.numbers.put(c.numbers),
		t.places.put(c.places), t.republish(),
		t.owners.put(c.owners),
		t.devices.put(c.devices),
	)
}

// prune removes entries, in the opposite order.
func (t *tables) prune(c contents) error {
	return errors.Join(
		t.devices.prune(c.devices),
		t.owners.prune(c.owners),
		t.numbers.prune(c.numbers),
		t.stations.prune(c.stations),
		t.places.prune(c.places), t.republish(),
		t.audiences.prune(c.audiences),
		t.treePath.prune(c.treePath),
		t.networks.prune(c.networks),
		t.mappings.prune(c.mappings),
		t.entrances.prune(c.entrances),
		t.ports.prune(c.ports),
		t.ways.prune(c.ways),
		t.senders.prune(c.senders),
		t.routes.prune(c.routes),
		t.hosts.prune(c.hosts),
		t.remotes.prune(c.remotes),
		t.services.prune(c.services),
		t.forbidden.prune(c.forbidden),
	)
}
