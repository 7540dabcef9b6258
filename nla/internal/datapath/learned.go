package datapath

import (
	"errors"
	"time"
)

// How long a learned MAC may be silent. Forgetting one means flooding, so a
// switch's usual five minutes hold only for a port that needs the room.
const (
	maxSilence         = time.Hour
	maxSilenceWhenFull = 5 * time.Minute
)

// Age forgets the learned MACs that have long been silent. Call it now and then.
func (d *Datapath) Age() error { return errors.Join(d.forget(Now()), d.forgetNetworks()) }

// forgetNetworks removes what was overheard in networks that the host has left, whose VNIs may be used again.
func (d *Datapath) forgetNetworks() (errs error) {
	forget := func(vni uint32, remove func() error) {
		if _, followed := d.tables.networks.have[vni]; !followed {
			errs = errors.Join(errs, remove())
		}
	}
	neighbours, joiners := d.slow.neighbours, d.slow.joiners
	err := errors.Join(
		each(neighbours, func(key bpfIpKey, _ bpfNeighbour) { forget(key.Vni, func() error { return remove(neighbours, key) }) }),
		each(joiners, func(vni uint32, _ bpfJoiner) { forget(vni, func() error { return remove(joiners, vni) }) }),
	)
	return errors.Join(errs, err)
}

// forget removes the learned MACs that are silent at the given time of the
// monotonic clock, and those whose port or host has left their network. It
// also counts each port's anew, since the kernel evicts entries unannounced.
func (d *Datapath) forget(now time.Duration) error {
	learned, counts := d.objects.Maps[bpfMapLearned], d.objects.Maps[bpfMapLearnedCounts]
	before, after := map[uint32]int32{}, map[uint32]int32{}
	if err := each(counts, func(slot uint32, n int32) {
		if n != 0 {
			before[slot], after[slot] = n, 0
		}
	}); err != nil {
		return err
	}

	var errs error
	err := each(learned, func(key bpfMacKey, s bpfSighting) {
		slot, limit := uint32(s.Place.Slot), maxSilence
		if before[slot] >= int32(bpfLimitLEARNED_PER_PORT) {
			limit = maxSilenceWhenFull
		}
		m := d.tables.networks.have[key.Vni]
		if !m.has(s.Place) || m.Open == 0 || now-time.Duration(s.Seen)*time.Second > limit {
			errs = errors.Join(errs, remove(learned, key))
		} else if slot != uint32(UplinkSlot) {
			after[slot]++
		}
	})
	if err != nil {
		return err
	}
	for slot, n := range after {
		if n != before[slot] {
			errs = errors.Join(errs, counts.Put(slot, n))
		}
	}
	return errs
}
