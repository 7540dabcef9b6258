package nla

import (
	"context"
	"fmt"
	"strings"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/nla/internal/roster"
	"weft/resolver"
)

// reclaimPatience is how long other hosts are given, after a restore, to say what they run.
const reclaimPatience = 5 * time.Minute

// addRestoreChores has a restored cluster learn of this host's ports, before anything else is done about them.
func (a *agent) addRestoreChores(want chores, known resolver.State) {
	if len(known.Leftovers) == 0 {
		return
	}
	for c := range want {
		if known.Leftovers[c.port].Binding.Host == a.name && (c.verb == "free" || c.verb == "retake" || c.verb == "report joins") {
			delete(want, c)
		}
	}
	if known.Offline != nil {
		return
	}
	for name, had := range known.Leftovers {
		if had.Binding.Host != a.name {
			want[chore{verb: "outwait", detail: fmt.Sprint(known.View.Epoch)}] = func(ctx context.Context) {
				if pause.For(ctx, reclaimPatience) {
					a.discard(func(p model.Port) bool { return p.Binding.Host != a.name })
				}
			}
			continue
		}
		// Either is a reason to ask again for a port that was missing.
		_, exists := known.View.Ports[name]
		_, runs := a.roster.Load().ByPort(name)
		want[chore{verb: "reclaim", port: name, detail: fmt.Sprint(exists, runs)}] = func(ctx context.Context) { a.reclaim(ctx, had) }
	}
}

func (a *agent) reclaim(ctx context.Context, had model.Port) {
	persist(ctx, func() error {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		res, err := a.client.Backup.Reclaim(call, &rpc.ReclaimRequest{Port: rpc.FromPort(had)})
		g, runs := a.roster.Load().ByPort(had.Name)
		switch name := model.PortName(res.GetPort().GetName()); {
		case runs && connect.CodeOf(err) == connect.CodeNotFound:
			return nil // a warning asks for the port
		case rpc.FaultsOf(err) != nil:
			a.log.Warn("the restored cluster refused a port that ran here", "port", had.Name, "err", a.client.Explain(err))
		case err != nil:
			return err
		case runs && name != had.Name:
			next := g
			next.Port, next.Stage = name, roster.Starting
			a.amend(g, next)
		}
		if err := a.sync(ctx); err != nil {
			return err
		}
		a.discard(func(p model.Port) bool { return p.Name == had.Name })
		return nil
	})
}

func (a *agent) discard(match func(model.Port) bool) {
	a.resolver.Discard(match)
	a.edit(func(*ledger) {})
}

// lackWarning is for a guest whose port was made after the backup from which the cluster was restored.
func (a *agent) lackWarning(view *model.View, g roster.Guest) (_ warning, lacks bool) {
	if _, exists := view.Ports[g.Port]; exists {
		return warning{}, false
	}
	known, _ := a.resolver.State()
	had := known.Leftovers[g.Port]
	create := []string{"weft port create", string(had.Name), "--mac", had.MAC.String()}
	for _, ip := range had.IPs {
		create = append(create, "--ip", ip.String())
	}
	return warning{
		"not-in-backup",
		fmt.Sprintf("the cluster was restored from a backup that lacks port %s, so device %s is cut off", g.Port, g.Device),
		fmt.Sprintf("apply its file again, or run '%s'; the device then gets it by itself", strings.Join(create, " ")),
	}, had.Binding.Host == a.name
}
