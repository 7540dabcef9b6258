package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// Traffic is what a guest has sent and received since it was attached.
type Traffic struct {
	SentPackets, SentBytes         uint64
	ReceivedPackets, ReceivedBytes uint64
}

// Traffic returns the counters of a slot.
func (d *Datapath) Traffic(slot Slot) (Traffic, error) {
	var perCPU []bpfTraffic
	if err := d.objects.Maps[bpfMapTraffic].Lookup(uint32(slot), &perCPU); err != nil {
		return Traffic{}, fmt.Errorf("reading the traffic counters: %w", err)
	}
	var sum Traffic
	for _, t := range perCPU {
		sum.SentPackets += t.SentPackets
		sum.SentBytes += t.SentBytes
		sum.ReceivedPackets += t.ReceivedPackets
		sum.ReceivedBytes += t.ReceivedBytes
	}
	return sum, nil
}

// A Drop counts the frames of one slot that met one reason to drop them.
type Drop struct {
	Slot    Slot
	Reason  string
	Dropped uint64
	Logged  uint64 // passed all the same, under "source-check: log"
}

// Drops returns the counts that are not zero, by slot and reason.
func (d *Datapath) Drops() ([]Drop, error) {
	var drops []Drop
	err := each(d.objects.Maps[bpfMapDrops], func(key bpfDropKey, count bpfDropCount) {
		drops = append(drops, Drop{Slot: Slot(key.Slot), Reason: reasonName(key.Reason), Dropped: count.Dropped, Logged: count.Logged})
	})
	overflows, errShaper := d.shaper.drops()
	bySlot := map[Slot]uint64{}
	for q, n := range overflows {
		bySlot[q.slot()] += n
	}
	for slot, n := range bySlot {
		if n > 0 {
			drops = append(drops, Drop{Slot: slot, Reason: reasonName(bpfDropReasonDROP_RATE_LIMIT), Dropped: n})
		}
	}
	slices.SortFunc(drops, func(a, b Drop) int {
		return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Reason, b.Reason))
	})
	return drops, errors.Join(err, errShaper)
}

func reasonName(reason bpfDropReason) string {
	names, _ := reasonNames() // the programs have been loaded from the same object
	// A newer agent may have counted before this one.
	return cmp.Or(names[reason], fmt.Sprint("reason-", reason))
}

// reasonNames takes the names from the C enum: DROP_TOO_BIG is too-big.
var reasonNames = sync.OnceValues(func() (map[bpfDropReason]string, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	var enum *btf.Enum
	if err := spec.Types.TypeByName("drop_reason", &enum); err != nil {
		return nil, err
	}
	names := map[bpfDropReason]string{}
	for _, v := range enum.Values {
		names[bpfDropReason(v.Value)] = strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(v.Name, "DROP_")), "_", "-")
	}
	return names, nil
})

// departed returns the slots that are in use now, and not in want.
func (d *Datapath) departed(want contents) []uint32 {
	var slots []uint32
	for slot := range d.tables.ports.have {
		if _, ok := want.ports[slot]; !ok {
			slots = append(slots, slot)
		}
	}
	return slots
}

// clear forgets what the programs noted about slots, for their next guests.
func (d *Datapath) clear(slots []uint32) error {
	if len(slots) == 0 {
		return nil
	}
	maps := d.objects.Maps
	var errs error
	for _, slot := range slots {
		errs = errors.Join(errs,
			maps[bpfMapTraffic].Put(slot, make([]bpfTraffic, ebpf.MustPossibleCPU())),
			maps[bpfMapLoads].Put(slot, &bpfLoad{}),
			maps[bpfMapBudgets].Put(slot, &bpfBudget{}),
		)
	}
	err := each(maps[bpfMapDrops], func(key bpfDropKey, _ bpfDropCount) {
		if slices.Contains(slots, key.Slot) {
			errs = errors.Join(errs, remove(maps[bpfMapDrops], key))
		}
	})
	return errors.Join(errs, err)
}
