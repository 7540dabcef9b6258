package switchd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"weft/internal/model"
	"weft/internal/switchd/ldp"
	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/remote"
)

// heirsPatience is how long a restarted switch leaves the kernel's tables to wait for its machine.
const heirsPatience = 2 * time.Second

// A daemon belongs to the goroutine of its loop, which waits for no disk, no
// server and no netlink: a dead link must be acted on within milliseconds.
type daemon struct {
	log     *slog.Logger
	file    *stateFile
	plane   *plane.Plane
	wire    *wire
	watcher *watcher
	server  *remote.Client
	orders  chan protocol.Orders
	pings   chan struct{}
	readers chan chan<- reading
	soon    *time.Timer

	began     time.Time
	ldp       *ldp.Switch
	ports     map[uint8]*port
	addressed []string
	// stale says that the kernel has yet to get the view, or the ports' devices.
	stale   bool
	unsaved bool
	savedAt time.Time

	driver plane.Driver
	// inheriting says that the kernel still forwards by the last daemon's tables.
	inheriting bool
	obeyed     uint64
	fatal      error
	trouble    string // the kernel's last complaint

	status atomic.Pointer[status]
}

// A status is what other goroutines may know of the switch.
type status struct {
	view protocol.View
	mode model.Mode
}

func newDaemon(log *slog.Logger, file *stateFile) *daemon {
	d := &daemon{
		log: log, file: file, began: time.Now(), ports: map[uint8]*port{},
		orders: make(chan protocol.Orders, 1), pings: make(chan struct{}), readers: make(chan chan<- reading), soon: time.NewTimer(0),
	}
	d.status.Store(&status{view: protocol.View{Place: protocol.Place{Level: protocol.Unplaced}}})
	return d
}

func (d *daemon) loop(ctx context.Context) error {
	ticker := time.NewTicker(protocol.Keepalive)
	defer ticker.Stop()
	defer d.save()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-d.pings:
		case answer := <-d.readers:
			answer <- d.read()
		case <-d.soon.C:
		case <-ticker.C:
			d.pollCarriers()
		case ifindex := <-d.watcher.lost:
			d.loseCarrier(d.portOf(ifindex))
		case found := <-d.watcher.found:
			d.adopt(found)
		case orders := <-d.orders:
			d.ldp.Order(orders)
		case f := <-d.wire.frames:
			d.hear(f)
			for range len(d.wire.frames) {
				d.hear(<-d.wire.frames)
			}
		}
		if err := d.step(); err != nil {
			return err
		}
	}
}

// check passes if the loop still turns.
func (d *daemon) check(ctx context.Context) error {
	select {
	case d.pings <- struct{}{}:
		return nil
	case <-ctx.Done():
		return errors.New("the switch's loop is stuck")
	}
}

func (d *daemon) hear(f frame) {
	p := d.portOf(f.ifindex)
	if p == nil {
		return
	}
	if m, err := protocol.Parse(p.number, f.data); err == nil {
		d.ldp.Hear(m)
	} else if fromStation(f.data) {
		d.ldp.HostSpoke(p.number)
		p.greeting.hurry()
	}
}

// step runs the machines. The kernel is told first, so that it is ready for what the neighbours do next.
func (d *daemon) step() error {
	for _, p := range d.ports {
		if n := d.plane.Echoes(p.number); n != p.echoes {
			p.echoes = n
			d.ldp.Echo(p.number)
		}
	}
	now := time.Since(d.began)
	out := d.ldp.Step(now)
	if d.fatal != nil {
		return d.fatal
	}
	changed, obeyed := out.Changed || d.stale, d.obeyed
	d.stale = changed
	d.complain(errors.Join(d.writeView(), d.writeMode(now)))

	for _, m := range out.Send {
		d.send(m)
	}
	for _, number := range out.Probe {
		d.send(protocol.Message{Port: number, Kind: protocol.KindKeepalive})
	}
	if out.Soon {
		d.soon.Reset(ldp.EchoWait)
	}
	if changed || obeyed != d.obeyed {
		d.publish()
	}
	d.greetHosts(now)
	if d.unsaved && time.Since(d.savedAt) >= saveRest {
		d.save()
	}
	return nil
}

func (d *daemon) send(m protocol.Message) {
	if p := d.ports[m.Port]; p != nil {
		d.wire.send(p.ifindex, m.Frame(p.mac))
	}
}

func (d *daemon) writeView() error {
	if !d.stale {
		return nil
	}
	devices := map[uint8]int{}
	for number, p := range d.ports {
		devices[number] = p.ifindex
	}
	err := d.plane.SetView(d.ldp.View(), devices)
	d.stale = err != nil
	return err
}

func (d *daemon) writeMode(now time.Duration) error {
	if d.ldp.Machine() == nil {
		if d.driver == nil && !d.inheriting {
			return nil
		}
		d.driver, d.inheriting = nil, false
		return d.plane.Halt()
	}
	if d.inheriting && !d.driver.Settled() && now < heirsPatience {
		return nil
	}
	d.inheriting = false
	if err := d.plane.Drive(d.driver); err != nil {
		return err
	}
	d.obeyed = d.ldp.Orders().Serial
	return nil
}

// newMachine is called whenever the mode changes.
func (d *daemon) newMachine(mode model.Mode) protocol.Machine {
	driver := newDriver(mode)
	if driver == nil {
		d.log.Error("not forwarding, since this release has no switch for the fabric's mode: upgrade it", "mode", mode)
		return nil
	}
	if err := d.plane.Prepare(driver); err != nil {
		d.fatal = fmt.Errorf("loading the mode %s: %w", mode, err)
		return nil
	}
	d.inheriting = d.inheriting && d.driver == nil
	d.driver = driver
	return driver
}

// complain logs what the kernel refuses, but not each time that it is tried again.
func (d *daemon) complain(err error) {
	if err == nil {
		d.trouble = ""
	} else if err.Error() != d.trouble {
		d.trouble = err.Error()
		d.log.Error("cannot program the kernel; trying again", "err", err)
	}
}

// publish tells the server and the log, and soon the disk.
func (d *daemon) publish() {
	now := &status{d.ldp.View(), d.ldp.Mode()}
	d.server.Report(now.view, d.obeyed)
	d.unsaved = true
	logChanges(d.log, d.status.Swap(now), now)
}

func (d *daemon) save() {
	d.file.save(state{Addressed: d.addressed, Discovery: d.ldp.Snapshot()})
	d.unsaved, d.savedAt = false, time.Now()
}
