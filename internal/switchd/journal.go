package switchd

import (
	"log/slog"

	"weft/internal/switchd/protocol"
)

// logChanges says what an operator would want to know of a new status.
func logChanges(log *slog.Logger, old, now *status) {
	if now.mode != old.mode {
		log.Info("the mode has changed", "mode", now.mode)
	}
	if at := now.view.Place; at != old.view.Place {
		log.Info("the place has changed", "tier", int(at.Level), "root", at.Root, "pod", at.Pod, "position", at.Position)
	}
	before := map[uint8]protocol.Port{}
	for _, p := range old.view.Ports {
		before[p.Number] = p
	}
	for _, p := range now.view.Ports {
		switch was := before[p.Number]; {
		case p.Side == protocol.Miswired && p.Fault != was.Fault:
			log.Warn("port is disabled", "port", p.Name, "fault", p.Fault)
		case p.Side == protocol.Miswired, p.Side == protocol.Undecided:
		case was.Alive && !p.Alive:
			log.Warn("link is dead", "port", p.Name, "neighbour", p.Far.Switch)
		case p.Alive && (!was.Alive || p.Side != was.Side):
			log.Info("link is alive", "port", p.Name, "leads", leads[p.Side], "neighbour", p.Far.Switch)
		}
	}
}

var leads = map[protocol.Side]string{protocol.Host: "host", protocol.Down: "down", protocol.Up: "up"}
