package doctor

import (
	"fmt"
	"slices"
	"strings"

	"weft/internal/model"
)

// who stands in a message for the hosts that it concerns.
const who = "\x00"

// Findings says what is wrong. Hosts that have the same trouble share a finding.
func (s Survey) Findings() (all []Finding) {
	add := func(f Finding, host string) {
		i := slices.IndexFunc(all, func(other Finding) bool { return other.Code == f.Code && other.Message == f.Message })
		if i < 0 {
			i, all = len(all), append(all, f)
		}
		all[i].Hosts = append(all[i].Hosts, host)
	}
	for _, p := range s.Peers {
		if p.Silent() {
			add(s.silence(p), string(p.Name))
			continue
		}
		for _, f := range s.barriers(p) {
			add(f, string(p.Name))
		}
	}
	for _, host := range s.Unchecked {
		add(Finding{Code: unchecked, Message: "time ran out before the paths to " + who + " were checked", Remedy: "mend what else was found, or name a host: 'weft doctor HOST'"}, host)
	}
	for i, f := range all {
		all[i].Message = strings.Replace(f.Message, who, few(f.Hosts), 1)
	}
	return slices.Concat(s.lossyPaths(), all)
}

func (s Survey) openTunnels(where string) string {
	return fmt.Sprintf("open UDP port %d between the hosts, %s", s.Fabric.TunnelPort(), where)
}

// agentDown reports whether a peer's kernel is there, and its agent is not. A firewall can refuse a call too.
func (s Survey) agentDown(p Peer) bool {
	return p.Call == Refused && (s.Offline == nil || s.Offline[p.Name])
}

var agentDown = Finding{
	Code: peerAgentDown, Message: "no agent is running on " + who,
	Remedy: "start it there; until then that host hears of no change",
}

// barriers finds what is in the way to a peer, although some path leads there.
func (s Survey) barriers(p Peer) (all []Finding) {
	const (
		effect  = ", so guests lose what eBPF leaves to the kernel, such as ARP and often TCP"
		profile = "in that host's firewall (weft-agent in firewalld and ufw); if it is open, check rp_filter"
	)
	port := s.Fabric.TunnelPort()
	if !p.OurStack {
		all = append(all, Finding{
			Code: firewall, Message: fmt.Sprintf("this host's firewall drops UDP port %d from %s%s", port, who, effect),
			Remedy: s.openTunnels(strings.Replace(profile, "that", "this", 1)),
		})
	}
	if !p.TheirStack {
		all = append(all, Finding{
			Code: peerFirewall, Message: fmt.Sprintf("the firewall of %s drops UDP port %d from this host%s", who, port, effect),
			Remedy: s.openTunnels(profile),
		})
	}
	switch {
	case s.agentDown(p):
		all = append(all, agentDown)
	case p.Call == Unanswered && slices.ContainsFunc(p.Paths, func(path Path) bool { return path.Passed == 0 }):
		// The hosts' own route may cross the same dead link.
	case p.Call != Accepted:
		all = append(all, Finding{
			Code: tcpBlocked, Message: fmt.Sprintf("TCP port %d of %s can't be reached, so migrations and lookups depend on the servers", model.PeerPort, who),
			Remedy: "open that port between the hosts (weft-agent in firewalld and ufw), and check the hosts' own routes and links",
		})
	}
	return all
}

// silence tells apart the reasons for which a peer answers on no path, by what else it answers.
func (s Survey) silence(p Peer) Finding {
	port := s.Fabric.TunnelPort()
	switch {
	case s.agentDown(p):
		return agentDown // its kernel may have no way back
	case p.Unheard():
		return s.absence(p)
	case !p.Routed && s.Forbidden:
		return Finding{Code: firewall, Message: fmt.Sprintf("this host's firewall lets nothing out to UDP port %d, and no path reaches %s", port, who), Remedy: s.openTunnels("in both directions")}
	case !p.Routed:
		return Finding{
			Code: udpBlocked, Message: fmt.Sprintf("UDP port %d is blocked between this host and %s: TCP gets there, and no tunnel's packet does", port, who),
			Remedy: s.openTunnels("in the switches' and routers' filters; or choose another with 'weft fabric set --vxlan-port'"),
		}
	case p.Paths[0].VLAN != 0:
		return Finding{
			Code: wrongVLAN, Message: fmt.Sprintf("untagged packets reach %s, but none of the paths' VLANs does", who),
			Remedy: "have both hosts' switch ports carry the VLANs, as 'weft fabric config SWITCH' says",
		}
	}
	return Finding{
		Code: noPath, Message: fmt.Sprintf("the hosts' own packets reach %s, but none with the headers of mode %s does", who, s.Fabric.ModeInUse()),
		Remedy: "run 'weft fabric check', set the switches up as 'weft fabric config SWITCH' says, and let UDP through from source ports 49152 and up",
	}
}

// absence explains a peer that answers nothing at all.
func (s Survey) absence(p Peer) Finding {
	const vlan = "put %s in the VLAN of the hosts' subnet, and check the cable"
	switch onLink := p.NextHop == p.Address; {
	case !p.NextHop.IsValid():
		return Finding{Code: NoNextHop, Message: fmt.Sprintf("there is no route through %s to %s", s.Uplink, who), Remedy: "check 'ip route get ADDRESS'"}
	case !onLink && !p.NextHopAnswers:
		return Finding{
			Code: wrongVLAN, Remedy: fmt.Sprintf(vlan, "this host's switch port"),
			Message: fmt.Sprintf("%s has a carrier, but the router %s does not answer ARP there: most likely its switch port is in the wrong VLAN, which cuts off %s", s.Uplink, p.NextHop, who),
		}
	case s.Offline[p.Name]:
		return Finding{
			Code: peerDown, Message: "neither this host nor the servers hear from " + who,
			Remedy: "start that host or mend its link; if it is gone for good, run 'weft host delete'",
		}
	case s.Offline == nil && (!onLink || p.NextHopAnswers || !s.alone()):
		return Finding{Code: peerDown, Message: "nothing is heard from " + who + ", and no server can say more", Remedy: "start that host or mend its link"}
	case p.NextHopAnswers:
		return Finding{
			Code: peerCutOff, Message: "the servers hear from " + who + ", and the next hop answers, but nothing gets there and back",
			Remedy: "run 'weft doctor' there, which would find its port in the wrong VLAN; else check the routes and filters between the hosts",
		}
	case s.alone():
		return Finding{
			Code: wrongVLAN, Remedy: fmt.Sprintf(vlan, "both hosts' switch ports"),
			Message: fmt.Sprintf("%s has a carrier, but no answer to ARP comes from %s, nor from any other host: most likely a switch port is in the wrong VLAN, and with several such hosts, this one's", s.Uplink, who),
		}
	}
	return Finding{
		Code: wrongVLAN, Remedy: fmt.Sprintf(vlan, "that host's switch port"),
		Message: "the servers hear from " + who + ", but no answer to ARP comes from there: most likely that host's switch port is in the wrong VLAN",
	}
}

// alone reports whether no peer answers anything.
func (s Survey) alone() bool {
	return !slices.ContainsFunc(s.Peers, func(p Peer) bool { return !p.Unheard() || p.NextHop == p.Address && p.NextHopAnswers })
}
