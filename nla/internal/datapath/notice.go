package datapath

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"weft/encap"
	"weft/internal/model"
)

// A Listener hears what the programs notice. They do so at a limited rate.
type Listener interface {
	// Arrived says that an incoming guest has sent a frame.
	Arrived(slot Slot)
	// Straggled says that a host has sent a frame for a port that has departed.
	Straggled(sender model.HostID, vni encap.VNI, mac encap.MAC)
	// Sent says that a frame has gone to a host that is not watched.
	Sent(to model.HostID)
	// Lags says that a frame has gone to a host in the envelope, for want of word that it knows the ports' numbers.
	Lags(host model.HostID)
}

// A ring has a handle of its own, and so outlasts a reload of the programs.
type ring struct {
	*ringbuf.Reader
	m *ebpf.Map
}

func (r *ring) open(m *ebpf.Map) (err error) {
	if r.m, err = m.Clone(); err == nil {
		r.Reader, err = ringbuf.NewReader(r.m)
	}
	return err
}

func (r *ring) close() (err error) {
	if r.Reader != nil {
		err = r.Close()
	}
	return errors.Join(err, r.m.Close())
}

// drain visits the records that are there, whose writers wake nobody.
func (r *ring) drain(visit func([]byte) error) (errs error) {
	r.SetDeadline(time.Now())
	for record := new(ringbuf.Record); r.AvailableBytes() > 0; {
		switch err := r.ReadInto(record); {
		case err == nil:
			errs = errors.Join(errs, visit(record.RawSample))
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		}
	}
	return errs
}

// Listen passes notices on until ctx ends. It may run beside the other methods.
func (d *Datapath) Listen(ctx context.Context, l Listener) error {
	defer context.AfterFunc(ctx, func() { _ = d.notices.Flush() })()
	for record := new(ringbuf.Record); ; {
		err := d.notices.ReadInto(record)
		if ctx.Err() != nil {
			return nil
		}
		var n bpfNotice
		if err == nil {
			_, err = binary.Decode(record.RawSample, binary.NativeEndian, &n)
		}
		switch {
		case err != nil:
			return fmt.Errorf("reading the datapath's notices: %w", err)
		case n.Kind == bpfNoticeKindNOTICE_ARRIVAL:
			l.Arrived(Slot(n.Place.Slot))
		case n.Kind == bpfNoticeKindNOTICE_STRAGGLER:
			l.Straggled(model.HostID(n.Place.Host), encap.VNI(n.To.Vni), n.To.Mac.Bytes)
		case n.Kind == bpfNoticeKindNOTICE_TRAFFIC:
			l.Sent(model.HostID(n.Place.Host))
		case n.Kind == bpfNoticeKindNOTICE_LAG:
			l.Lags(model.HostID(n.Place.Host))
		}
	}
}
