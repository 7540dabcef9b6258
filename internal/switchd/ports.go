package switchd

import (
	"slices"
	"time"
)

// A port is a device that the switch has taken.
type port struct {
	device
	number    uint8
	echoes    uint64
	losses    *lossCounter
	lossCount int
	lostAt    time.Time
	greeting  greeting
}

func (d *daemon) portOf(ifindex int) *port {
	for _, p := range d.ports {
		if p.ifindex == ifindex {
			return p
		}
	}
	return nil
}

// adopt makes the ports those of a survey. One whose device has gone stays in the view, dead.
func (d *daemon) adopt(found survey) {
	for number, p := range d.ports {
		if !slices.ContainsFunc(found.devices, func(dev device) bool { return dev.name == p.name && dev.ifindex == p.ifindex }) {
			d.log.Warn("port is gone", "port", p.name)
			d.ldp.Carrier(number, false)
			p.losses.close()
			delete(d.ports, number)
			d.stale = true
		}
	}
	for _, dev := range found.devices {
		p := d.portOf(dev.ifindex)
		if p == nil {
			p = d.addPort(dev)
		}
		if p != nil && !found.began.Before(p.lostAt) { // else another survey is on its way
			p.device = dev
			d.ldp.Carrier(p.number, dev.carrier)
		}
	}
	d.stale = d.stale || !slices.Equal(d.addressed, found.addressed)
	d.addressed = found.addressed
}

func (d *daemon) addPort(dev device) *port {
	number, err := d.ldp.AddPort(dev.name)
	if err != nil {
		d.log.Error("cannot add a port", "port", dev.name, "err", err)
		return nil
	}
	p := &port{device: dev, number: number, echoes: d.plane.Echoes(number), losses: openLossCounter(dev)}
	p.lossCount = p.losses.read()
	d.ports[number], d.stale = p, true
	return p
}

func (d *daemon) closePorts() {
	for _, p := range d.ports {
		p.losses.close()
	}
}

func (d *daemon) pollCarriers() {
	for _, p := range d.ports {
		if n := p.losses.read(); n != p.lossCount {
			p.lossCount = n
			d.loseCarrier(p)
		}
	}
}

// loseCarrier acts at once, and leaves it to a survey to find the carrier back.
func (d *daemon) loseCarrier(p *port) {
	if p != nil {
		p.carrier, p.lostAt = false, time.Now()
		d.ldp.Carrier(p.number, false)
		d.watcher.poke()
	}
}
