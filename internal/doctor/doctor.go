// Package doctor finds what is wrong with a host and with its ways to the
// others, and says what to do about it. Each file is one kind of check. The
// agent does the probing, and [Survey.Findings] makes sense of it.
package doctor

import (
	"fmt"
	"strings"
)

// A Finding is one thing that is wrong.
type Finding struct {
	Code Code `json:"code"`
	// Message gives the cause.
	Message string `json:"message"`
	Remedy  string `json:"remedy"`
	// Hosts has all the other hosts that it concerns. The message names only a few.
	Hosts []string `json:"hosts,omitempty"`
}

// A Code names a kind of finding. Scripts rely on them, and on those of the agent's warnings.
type Code string

// The codes that others than this package give, or look for.
const (
	NoAgent    Code = "no-agent"
	AgentStuck Code = "agent-stuck"
	NotJoined  Code = "not-joined"
	NoNextHop  Code = "no-next-hop"
)

const (
	kernel  Code = "kernel"
	offload Code = "offload"

	certificate Code = "certificate"
	clock       Code = "clock"
	noServer    Code = "no-server"
	serverDown  Code = "server-down"
	noQuorum    Code = "no-quorum"

	firewall      Code = "firewall"
	peerFirewall  Code = "peer-firewall"
	mtuBlackHole  Code = "mtu-black-hole"
	udpBlocked    Code = "udp-blocked"
	tcpBlocked    Code = "tcp-blocked"
	wrongVLAN     Code = "wrong-vlan"
	deadPath      Code = "dead-path"
	noPath        Code = "no-path"
	peerDown      Code = "peer-down"
	peerCutOff    Code = "peer-cut-off"
	peerAgentDown Code = "peer-agent-down"
	unchecked     Code = "unchecked"
)

// few lists the first of some names, and counts the rest.
func few(names []string) string {
	const most = 5
	if len(names) > most+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
