package switchd

import (
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/lldpdu"
	"weft/internal/switchd/protocol"
)

const (
	// The defaults of IEEE 802.1AB, section 9.2.5, for a port that has just come up.
	lldpFastInterval = time.Second
	lldpFastCount    = 4
	// lldpRest bounds how often a host can have itself answered.
	lldpRest = 200 * time.Millisecond
)

// A greeting times the LLDP frames of one port.
type greeting struct {
	sent    int // since the port got its carrier
	last    time.Duration
	hurried bool
}

func (g *greeting) hurry() { g.hurried = true }

// due reports whether to send a frame now, and takes it as sent.
func (g *greeting) due(now time.Duration) bool {
	wait := lldpdu.Interval
	switch {
	case g.sent == 0:
		wait = 0
	case g.hurried:
		wait = lldpRest
	case g.sent < lldpFastCount:
		wait = lldpFastInterval
	}
	if now-g.last < wait {
		return false
	}
	*g = greeting{sent: g.sent + 1, last: now}
	return true
}

// greetHosts tells each host which switch and port it is cabled to. It also tries
// ports that are yet to be decided, since a host's answer decides them.
func (d *daemon) greetHosts(now time.Duration) {
	view := d.status.Load().view
	for _, seen := range view.Ports {
		switch p := d.ports[seen.Number]; {
		case p == nil:
		case !p.carrier || seen.Side != protocol.Host && (seen.Side != protocol.Undecided || seen.Far.Switch != ""):
			p.greeting = greeting{}
		case p.greeting.due(now):
			d.wire.send(p.ifindex, lldpdu.Frame(lldpdu.Bridge, p.mac, view.Name, p.name))
		}
	}
}

// fromStation reports whether a frame is the LLDP of something that says it forwards nothing.
func fromStation(frame []byte) bool {
	info, ok := lldpdu.Decode(frame).Layer(layers.LayerTypeLinkLayerDiscoveryInfo).(*layers.LinkLayerDiscoveryInfo)
	return ok && info.SysCapabilities.EnabledCap.StationOnly
}
