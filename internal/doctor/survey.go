package doctor

import (
	"net/netip"

	"weft/fabric"
	"weft/internal/model"
)

// A Survey is what probing the other hosts has shown.
type Survey struct {
	Fabric   model.Fabric
	Overhead int
	// Uplink names the one that the hosts' own traffic takes.
	Uplink string
	Peers  []Peer
	// Unchecked has the hosts for which there was no time.
	Unchecked []string
	// Offline has the hosts that follow no server. It is nil if no server could be asked.
	Offline map[model.HostName]bool
	// Forbidden says that this host's firewall would not let a tunnel's packet out.
	Forbidden bool
}

// A Peer is one host that was probed.
type Peer struct {
	Name    model.HostName
	Address netip.Addr
	// Size is the largest packet that a guest may send there.
	Size  int
	Paths []Path
	// Exact says that the paths carry no more than has passed.
	Exact bool
	// TheirStack and OurStack say that a tunnel's packet has got through that host's firewall.
	TheirStack, OurStack bool
	Call                 Call

	// These are sought only for a peer that is silent.

	// Routed says that a tunnel's packet has gone there and back by the hosts' own routes.
	Routed bool
	// NextHop is as from the function of that name, and NextHopAnswers says that it does so by ARP.
	NextHop        netip.Addr
	NextHopAnswers bool
}

// A Path is one way to a peer.
type Path struct {
	VLAN uint16
	// Links are those between switches, where they are known.
	Links []fabric.Link
	// Passed is the largest packet that has arrived; 0 if none has.
	Passed int
}

// Silent reports whether the peer has answered on no path.
func (p Peer) Silent() bool {
	for _, path := range p.Paths {
		if path.Passed > 0 {
			return false
		}
	}
	return true
}

// Unheard reports whether the peer has answered nothing at all.
func (p Peer) Unheard() bool { return p.Silent() && !p.Routed && p.Call == Unanswered }
