package trace

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// A Path is one way to another host.
type Path struct {
	Name, Uplink string
	// Switches are in order. If Chosen, they are only its two ends, or none, and choose the way themselves.
	Switches []string
	Chosen   bool
	// Dead is the last that is known, which is the present only while it is Watched.
	Dead, Watched bool
	// Silent says that the host is being probed, and answers on no path.
	Silent bool
}

var excuses = map[datapath.Excuse]string{
	datapath.OwnConnection:   "it belongs to a connection that %s has opened",
	datapath.TheirConnection: "it belongs to a connection that %s has accepted",
	datapath.RelatedError:    "it is an error about a connection of %s",
	datapath.LinkUpkeep:      "the link needs it, whatever the groups of %s say",
}

// tell makes a step of what a stage has found. It reports false for what has become of the frame.
func (w *walk) tell(f datapath.Finding, frame []byte) bool {
	switch f := f.(type) {
	case datapath.Sourced:
		w.tellSource(f)
	case datapath.Ruled:
		w.tellRule(f)
	case datapath.Excused:
		w.say("firewall", excuses[f.As], w.name(f.Slot))
	case datapath.Routed:
		w.routed = &f
		w.tellRoute(f, frame)
	case datapath.Arrived:
		network := fmt.Sprintf("VNI %d, of no network that is here", f.Network)
		if n, ok := w.networkNumbered(f.Network); ok {
			network = string(n.Name)
		}
		w.say("arrival", "from %s, in %s", w.hostNumbered(f.From), network)
	case datapath.Queued:
		port, _ := w.holder(f.Slot)
		if f.Inward {
			w.say("rate", "it is held to the %s that %s may receive", port.RateLimit.In, port.Name)
		} else {
			w.say("rate", "it is held to the %s that %s may send", port.RateLimit.Out, port.Name)
		}
	case datapath.Asked:
		switch f.Errand {
		case datapath.Membership:
			w.say("agent", "the agent gets a copy, to learn the guest's multicast groups")
		case datapath.Stale:
			w.say("agent", "the next hop has long been silent, so the agent asks for it again")
		default:
			return false
		}
	default:
		return false
	}
	return true
}

func (w *walk) tellSource(f datapath.Sourced) {
	switch {
	case !f.Checked:
		w.say("source", "it is not checked")
	case f.Fault == "" && f.Managed:
		w.say("source", "its addresses are the port's own")
	case f.Fault == "":
		w.say("source", "its MAC is no other port's")
	case f.Enforced:
		w.say("source", "it fails the check")
	default:
		w.say("source", "it fails the check (%s), which is only logged", f.Fault)
	}
}

func (w *walk) tellRule(f datapath.Ruled) {
	port, network := w.holder(f.Slot)
	groups := port.GroupsIn(w.View.Networks[network])
	what := fmt.Sprint(f.Protocol, " ", f.Direction.FarEnd(), " ", f.Remote)
	if f.Protocol.HasPorts() {
		what = fmt.Sprintf("%s port %d %s %s", f.Protocol, f.Port, f.Direction.FarEnd(), f.Remote)
	}
	group, i, found := w.RuleFor(port, f.Question)
	switch {
	case len(groups) == 0: // it is only tracked, for its way outside
	case f.Open:
		w.say("firewall", "the groups of %s have no egress rules, so it may send anything", port.Name)
	case !f.Allowed:
		w.say("firewall", "no %s rule of %s allows %s", f.Direction, strings.Join(model.Texts(groups), " or "), what)
	case found:
		w.say("firewall", "%s rule %d of %s allows it: %s", f.Direction, i+1, group, w.View.Groups[group].Rules(f.Direction)[i].Text(f.Direction))
	default:
		w.say("firewall", "a rule that has changed just now allows %s", what)
	}
}

func (w *walk) tellRoute(f datapath.Routed, frame []byte) {
	p, _ := wire.Parse(frame)
	_, network := w.holder(w.sender)
	n := gateway.Networks(w.View, w.MaxMTU())[network]
	if n == nil {
		return
	}
	router := "router " + string(n.Router.Name)
	if n.Router.Name == "" {
		router = "the gateway of " + string(network)
	}
	next, connected := w.networkNumbered(f.Network)
	switch hop, subnet, _ := n.Route(p.Dst); {
	case f.Gateway:
		w.say("route", "%s is an address of %s itself", p.Dst, router)
	case !connected:
		w.say("route", "%s has no route for %s, which leaves only the way outside", router, p.Dst)
	case hop == p.Dst:
		w.say("route", "%s has %s on %s", router, subnet.CIDR, next.Name)
	default:
		w.say("route", "%s sends %s via %s, on %s", router, longestVia(n.Router, hop, p.Dst), hop, next.Name)
	}
}

func longestVia(r model.Router, via, dst netip.Addr) (longest netip.Prefix) {
	for _, route := range r.Routes {
		if route.Via == via && route.To.Contains(dst) && route.To.Bits() > longest.Bits() {
			longest = route.To
		}
	}
	return longest
}

func (w *walk) tellExit(frame []byte) {
	p, _ := wire.Parse(frame)
	if port, _ := w.holder(w.sender); slices.Contains(port.PublicIPs, p.Src) {
		w.say("outside", "its source becomes the public address %s", p.Src)
	} else {
		w.say("outside", "its source becomes %s, which the host masquerades", p.Src)
	}
}

func (w *walk) tellPath(to model.HostName, f datapath.Sent, p Path) {
	form := "in a tunnel"
	if !f.Wrapped {
		form = fmt.Sprintf("with no header, as %s > %s", Summarize(f.Frame).GetFromMac(), Summarize(f.Frame).GetToMac())
	}
	w.say("path", "to %s by path %d (%s) from %s, %s", to, f.Path, p.Name, p.Uplink, form)
	switch {
	case !p.Chosen:
		w.say("switches", "%s", strings.Join(p.Switches, " > "))
	case len(p.Switches) == 2:
		w.say("switches", "%s > those that their hash picks > %s", p.Switches[0], p.Switches[1])
	default:
		w.say("switches", "those that the fabric's own routes and hashes pick")
	}
	if p.Dead && !p.Watched {
		w.say("path", "it was dead when it was last probed; 'weft paths %s' probes it again", to)
	}
}
