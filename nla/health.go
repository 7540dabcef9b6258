package nla

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/nla/internal/datapath"
	"weft/nla/internal/roster"
	"weft/resolver"
)

// A warning is something wrong on this host. Scripts rely on the codes.
type warning struct {
	code, message, remedy string
}

const (
	codeNoServer = "no-server"
	codeReadOnly = "read-only"
)

func (a *agent) currentWarnings() []warning {
	known, _ := a.resolver.State()
	return a.warnings(known)
}

// warnings lists all that is wrong. The caller holds mu.
func (a *agent) warnings(known resolver.State) []warning {
	var all []warning
	if known.ReadOnly {
		all = append(all, warning{codeReadOnly, known.Offline.Error(), "guests keep talking; start or reconnect the servers that 'weft get servers' lists as unreachable"})
	} else if known.Offline != nil {
		all = append(all, warning{codeNoServer, known.Offline.Error(), "guests keep talking, but nothing can change until a server is back"})
	}
	if message, remedy := a.keeper.Trouble(); message != "" {
		all = append(all, warning{"certificate", message, remedy})
	}
	if known.Unsaved != nil {
		all = append(all, warning{"disk", "the directory can't be saved: " + known.Unsaved.Error(), "make room in " + a.dataDir})
	}
	if a.unsaved != nil {
		all = append(all, warning{"disk", "the list of guests can't be saved: " + a.unsaved.Error(), "make room in " + a.dataDir})
	}
	if err := a.bridges.unguarded; err != nil {
		all = append(all, warning{"bridge-guard", err.Error(), "use a kernel with CONFIG_NF_TABLES_BRIDGE; until then, hot-plug no NIC while the agent is down"})
	}
	if a.deaf != nil {
		all = append(all, warning{"peer-port", "other hosts can't call this one: " + a.deaf.Error(), "stop what has that port; until then, migrations depend on the server"})
	}
	if a.failure != nil && !errors.Is(a.failure, errNoView) {
		all = append(all, warning{"not-programmed", a.failure.Error(), "the agent tries again every few seconds"})
	}
	if err := a.outside.Trouble(); err != nil {
		all = append(all, warning{"outside", err.Error(), "until then NAT and public addresses may not work"})
	}
	in := a.applied
	sound := false
	for _, u := range in.uplinks.all() {
		if sound = sound || u.Trouble == nil; u.Trouble != nil {
			all = append(all, warning{"uplink", u.Trouble.Error(), "the agent goes on by itself once that is mended"})
		}
	}
	if in.view == nil {
		return all
	}
	for _, u := range in.uplinks.all() {
		if err := modes.CheckUplinkMAC(in.view.Fabric.Mode, u.Uplink.MAC); err != nil {
			all = append(all, warning{"uplink-mac", err.Error(), "give the uplink the MAC that its NIC came with"})
		}
	}
	if sound {
		all = append(all, a.unreachableWarnings()...)
	}
	for _, name := range slices.Sorted(maps.Keys(in.view.Networks)) {
		all = append(all, a.mtuWarnings(in.view.Networks[name])...)
	}
	for _, s := range *in.segments {
		if err := a.datapath.Troubles()[s.Ifindex]; err != nil {
			s.trouble = err.Error()
		}
		if s.trouble != "" {
			all = append(all, warning{"physical", s.trouble, "mend that, or change the network's physical interface or hosts"})
		}
	}
	bridges := slices.SortedFunc(slices.Values(a.bridges.troubles), func(a, b warning) int { return strings.Compare(a.message, b.message) })
	return slices.Concat(all, bridges, a.guestWarnings(in))
}

func (a *agent) guestWarnings(in inputs) (all []warning) {
	a.ledger.mu.Lock()
	defer a.ledger.mu.Unlock()
	for _, g := range in.roster.Guests {
		_, stranger := a.ledger.strangers[g.Ifindex]
		lack, lacks := a.lackWarning(in.view, g)
		switch holder, refusal := in.view.Ports[g.Port].Binding.Host, a.ledger.refusals[g.Ifindex]; {
		case a.datapath.Troubles()[g.Ifindex] != nil:
			all = append(all, warning{"device", a.datapath.Troubles()[g.Ifindex].Error(), "until then its guest reaches nothing"})
		case lacks:
			all = append(all, lack)
		case holder == a.name || g.Stage == roster.Incoming || g.Port == "" && !stranger:
		case refusal != nil:
			all = append(all, warning{"no-port", fmt.Sprintf("device %s has no port: %v", g.Device, refusal), "the agent tries again every few seconds"})
		case g.Port == "" || g.Stage == roster.Starting:
		case !g.Automatic:
			all = append(all, warning{
				"port-lost",
				fmt.Sprintf("port %s was moved, released or deleted, so device %s is cut off", g.Port, g.Device),
				fmt.Sprintf("run 'weft port detach %s', or attach it again", g.Port),
			})
		case holder != "":
			all = append(all, warning{
				"port-lost",
				fmt.Sprintf("port %s is on host %s, so device %s is cut off", g.Port, holder, g.Device),
				"stop one of the two guests; this one takes the port when it is free",
			})
		}
	}
	return all
}

func (a *agent) unreachableWarnings() []warning {
	const most = 5
	var hosts []string
	for _, w := range a.atlas.ways {
		if w.unusable {
			hosts = append(hosts, fmt.Sprintf("%s (%s)", w.host.Name, w.hops[0].address))
		}
	}
	if hosts == nil {
		return nil
	}
	slices.Sort(hosts)
	if len(hosts) > most {
		hosts = append(hosts[:most], fmt.Sprint(len(hosts)-most, " more"))
	}
	return []warning{{
		"no-next-hop",
		fmt.Sprintf("no route through %s, or no answer from the next hop, to %s", strings.Join(a.uplinkNames, " or "), strings.Join(hosts, ", ")),
		"check 'ip route get ADDRESS' and 'ip neighbour'",
	}}
}

// mtuWarnings has a warning for each uplink that can't carry the network's largest packets. The caller holds mu.
func (a *agent) mtuWarnings(n model.Network) (all []warning) {
	overhead := a.atlas.fabric.Overhead()
	for i, u := range a.uplinks().all() {
		if mtu := u.Uplink.MTU; mtu < n.MTU+overhead {
			all = append(all, warning{
				"mtu",
				fmt.Sprintf("uplink %s has an MTU of %d, too small for network %s, whose MTU of %d needs %d", a.uplinkNames[i], mtu, n.Name, n.MTU, n.MTU+overhead),
				fmt.Sprintf("raise it, here and on the switches; until then, guests here can send %d bytes", mtu-overhead),
			})
		}
	}
	return all
}

// A journal logs each trouble once.
type journal struct {
	warnings []warning
	logged   map[violation]uint64
}

type violation struct {
	slot   datapath.Slot
	reason string
}

func (j *journal) noteWarnings(log *slog.Logger, now []warning) {
	now = slices.DeleteFunc(now, func(w warning) bool { return w.code == codeNoServer || w.code == codeReadOnly }) // the resolver logs those
	for _, w := range now {
		if !slices.Contains(j.warnings, w) {
			log.Warn(w.message, "code", w.code, "remedy", w.remedy)
		}
	}
	for _, w := range j.warnings {
		if !slices.Contains(now, w) {
			log.Info("no longer so: "+w.message, "code", w.code)
		}
	}
	j.warnings = now
}

// noteViolations logs what has passed under "source-check: log" since the last call.
func (j *journal) noteViolations(log *slog.Logger, drops []datapath.Drop, guests *roster.Roster) {
	now := map[violation]uint64{}
	for _, d := range drops {
		if d.Logged == 0 {
			continue
		}
		v := violation{d.Slot, d.Reason}
		now[v] = d.Logged
		if g, ok := guests.BySlot(d.Slot); ok && d.Logged > j.logged[v] {
			log.Warn("frames failed the source check, and were let through", "port", g.Port, "reason", d.Reason, "frames", d.Logged-j.logged[v])
		}
	}
	j.logged = now
}
