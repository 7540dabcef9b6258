package datapath

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"weft/encap"
)

// A DropReport is a frame that was dropped. Past its headers it is zeros.
type DropReport struct {
	Time   time.Time
	Slot   Slot
	Reason string
	Frame  []byte
}

// DropReports shows some of the frames that are dropped; see bpf/report.h. Its
// handles outlast a reload of the programs. One goroutine may use it at a time.
type DropReports struct {
	following *ebpf.Map
	ring      ring
}

// open also stops the reports, which an agent that was killed may have left on.
func (r *DropReports) open(maps map[string]*ebpf.Map) (err error) {
	if r.following, err = maps[bpfMapFollowing].Clone(); err != nil {
		return err
	}
	return errors.Join(r.ring.open(maps[bpfMapDropReports]), r.Stop())
}

func (r *DropReports) close() error { return errors.Join(r.following.Close(), r.ring.close()) }

// Start has the programs report, from now on.
func (r *DropReports) Start() error {
	_, err := r.Take()
	return errors.Join(err, r.following.Put(uint32(0), uint32(1)))
}

// Stop spares the programs that work.
func (r *DropReports) Stop() error { return r.following.Put(uint32(0), uint32(0)) }

// Take returns the reports since it was last called, and does not wait for any.
func (r *DropReports) Take() (reports []DropReport, err error) {
	boot := time.Now().Add(-Now())
	err = r.ring.drain(func(raw []byte) error {
		d, _ := record[bpfDropReport](raw)
		reports = append(reports, DropReport{
			Time: boot.Add(time.Duration(d.Time)), Slot: Slot(d.Key.Slot), Reason: reasonName(d.Key.Reason),
			Frame: frameOf(d.Head[:], d.Len, encap.Tag{Type: d.TagType, Control: d.Tag}),
		})
		return nil
	})
	return reports, err
}
