package switchd

import (
	"context"
	"math"
	"strings"

	"weft/internal/metrics"
	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
)

var (
	metricLevel      = metrics.Gauge("weft_switch_level", "The switch's level: 0 for an edge, and -1 until it has found its place.")
	metricForwarding = metrics.Gauge("weft_switch_forwarding", "Whether the switch has a mode, and the kernel holds all that it knows.")
	metricConnected  = metrics.Gauge("weft_switch_connected", "Whether the switch is in touch with the fabric manager.")
	metricAlive      = metrics.Gauge("weft_switch_port_alive", "Whether a port has a carrier and, toward a switch, keepalives pass.", "port", "side")
	metricDrops      = metrics.Counter("weft_switch_drops_total", "Frames that were dropped.", "reason")
	metricEntries    = metrics.Gauge("weft_switch_table_entries", "Entries in the kernel's tables.", "table")
)

// A reading is what only the loop can say.
type reading struct {
	forwarding bool
	entries    map[string]int
}

func (d *daemon) read() reading {
	return reading{forwarding: d.driver != nil && d.trouble == "", entries: d.plane.Entries()}
}

func (d *daemon) serveMetrics(ctx context.Context, at *metrics.Endpoint) {
	readLoop := func(r metrics.Report) error {
		answer := make(chan reading, 1)
		select {
		case d.readers <- answer:
			(<-answer).report(r)
		case <-ctx.Done():
		}
		return nil
	}
	at.Serve(ctx, metrics.Daemon{Kind: "switch", Credentials: d.server.Credentials(), Log: d.log}, metrics.Reader(readLoop), metrics.Reader(d.readPorts))
}

func (now reading) report(r metrics.Report) {
	r.Flag(metricForwarding, now.forwarding)
	for table, n := range now.entries {
		r.Set(metricEntries, float64(n), table)
	}
}

func (d *daemon) readPorts(r metrics.Report) error {
	view := d.status.Load().view
	r.Set(metricLevel, float64(view.Level))
	r.Flag(metricConnected, d.server.Connected())
	for _, p := range view.Ports {
		r.Flag(metricAlive, p.Alive, strings.ToValidUTF8(p.Name, "?"), protocol.SideNames[p.Side])
	}
	// Every number counts, so that a port that has gone does not make the sum fall.
	totals := map[string]uint64{}
	for number := range math.MaxUint8 + 1 {
		drops, err := d.plane.Drops(uint8(number))
		if err != nil {
			return err
		}
		for reason, n := range drops {
			totals[reason] += n
		}
	}
	for _, reason := range plane.DropReasons() {
		r.Set(metricDrops, float64(totals[reason]), reason)
	}
	return nil
}
