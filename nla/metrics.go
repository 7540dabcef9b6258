package nla

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"weft/internal/metrics"
	"weft/nla/internal/datapath"
	"weft/nla/internal/steer"
)

var (
	metricProgrammed = metrics.Gauge("weft_agent_programmed", "Whether the kernel holds all that the agent knows.")
	metricConnected  = metrics.Gauge("weft_agent_connected", "Whether the agent is in touch with a server that takes writes.")
	metricRevision   = metrics.Gauge("weft_agent_revision", "The revision of the directory when it last spoke.")
	metricWarnings   = metrics.Gauge("weft_agent_warnings", "Warnings that weft status shows.", "code")
	metricGuests     = metrics.Gauge("weft_agent_guests", "Devices that are attached to ports.")
	metricPackets    = metrics.Counter("weft_agent_guest_packets_total", "Frames that guests have sent and received.", "direction")
	metricBytes      = metrics.Counter("weft_agent_guest_bytes_total", "Bytes that guests have sent and received.", "direction")
	metricDrops      = metrics.Counter("weft_agent_drops_total", "Frames that were dropped.", "reason")
	metricEntries    = metrics.Gauge("weft_agent_table_entries", "Entries in the kernel's tables.", "table")
	metricPeers      = metrics.Gauge("weft_agent_peers", "Hosts to which this one has paths.")
	metricSilent     = metrics.Gauge("weft_agent_silent_peers", "Peers with recent traffic that answer on no path.")
	metricPaths      = metrics.Gauge("weft_agent_paths", "Paths to the peers with recent traffic.", "state")
)

// meters are the measurements that can't be read off the agent's state. The agent's mu guards the tallies.
type meters struct {
	programming           prometheus.Histogram
	packets, bytes, drops tally
}

func newMeters() meters {
	return meters{programming: prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "weft_agent_programming_duration_seconds", Help: "How long it took to bring the kernel up to date, each time.",
		Buckets: prometheus.ExponentialBuckets(0.001, 4, 8),
	})}
}

// A tally adds up the kernel's counters. Those go with their guests, and a sum of them would fall.
type tally struct {
	last   map[counter]uint64
	totals map[string]uint64
}

// A counter is one guest's, or the uplink's.
type counter struct {
	slot    datapath.Slot
	ifindex int
	label   string
}

// add takes all counters as they are now.
func (t *tally) add(now map[counter]uint64) {
	if t.totals == nil {
		t.totals = map[string]uint64{}
	}
	for c, n := range now {
		if n >= t.last[c] {
			n -= t.last[c]
		}
		t.totals[c.label] += n
	}
	t.last = now
}

func (t *tally) report(r metrics.Report, m metrics.Metric, labels ...string) {
	for _, label := range labels {
		r.Set(m, float64(t.totals[label]), label)
	}
}

func (a *agent) serveMetrics(ctx context.Context) {
	a.metrics.Serve(ctx, metrics.Daemon{Kind: "agent", Credentials: a.keeper.Credentials, Log: a.log},
		a.meters.programming, metrics.Reader(a.readHealth), metrics.Reader(a.readDatapath), metrics.Reader(a.pilot.readPaths))
}

func (a *agent) readHealth(r metrics.Report) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	known, _ := a.resolver.State()
	r.Flag(metricProgrammed, a.failure == nil)
	r.Flag(metricConnected, known.Offline == nil)
	r.Set(metricRevision, float64(known.Revision))
	warnings := map[string]float64{}
	for _, w := range a.warnings(known) {
		warnings[w.code]++
	}
	for code, n := range warnings {
		r.Set(metricWarnings, n, code)
	}
	return nil
}

func (a *agent) readDatapath(r metrics.Report) error {
	const sent, received = "sent", "received"
	a.mu.Lock()
	defer a.mu.Unlock()
	guests, attached := a.roster.Load(), 0.0
	packets, bytes, drops := map[counter]uint64{}, map[counter]uint64{}, map[counter]uint64{}
	for _, g := range guests.Guests {
		t, err := a.datapath.Traffic(g.Slot)
		if err != nil {
			return err
		}
		out, in := counter{g.Slot, g.Ifindex, sent}, counter{g.Slot, g.Ifindex, received}
		packets[out], packets[in], bytes[out], bytes[in] = t.SentPackets, t.ReceivedPackets, t.SentBytes, t.ReceivedBytes
		if g.Port != "" {
			attached++
		}
	}
	dropped, errDrops := a.datapath.Drops()
	reasons, errReasons := datapath.Reasons()
	entries, errEntries := a.datapath.Entries()
	if err := errors.Join(errDrops, errReasons, errEntries); err != nil {
		return err
	}
	for _, d := range dropped {
		g, _ := guests.BySlot(d.Slot)
		drops[counter{d.Slot, g.Ifindex, d.Reason}] += d.Dropped
	}
	m := &a.meters
	m.packets.add(packets)
	m.bytes.add(bytes)
	m.drops.add(drops)

	r.Set(metricGuests, attached)
	m.packets.report(r, metricPackets, sent, received)
	m.bytes.report(r, metricBytes, sent, received)
	m.drops.report(r, metricDrops, reasons...)
	for table, n := range entries {
		r.Set(metricEntries, float64(n), table)
	}
	return nil
}

// readPaths leaves out idle peers, since what is known of those is old.
func (p *pilot) readPaths(r metrics.Report) error {
	peers, silent, states := p.census()
	r.Set(metricPeers, float64(peers))
	r.Set(metricSilent, float64(silent))
	for _, state := range []steer.State{steer.Live, steer.Untried, steer.Dead, steer.Held} {
		r.Set(metricPaths, float64(states[state]), state.String())
	}
	return nil
}

func (p *pilot) census() (peers, silent int, states map[steer.State]int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	states = map[steer.State]int{}
	for id := range p.due {
		p.steering.With(id, func(g steer.Gauges) {
			paths, watched := p.stateOf(p.peers[id], g).Status(datapath.Now(), g)
			if !watched {
				return
			}
			for _, path := range paths {
				states[path.State]++
			}
			if unanswered(paths) {
				silent++
			}
		})
	}
	return len(p.peers), silent, states
}
