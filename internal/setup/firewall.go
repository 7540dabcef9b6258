package setup

import (
	"fmt"
	"net"

	"weft/encap"
	"weft/internal/pki"
)

// An Opening is what one daemon needs of a firewall.
type Opening struct {
	// Ports are written as in 4789/udp.
	Ports []string `json:"ports"`
	From  string   `json:"from"`
	// Profile names the same ports for firewalld and ufw. It is empty unless they are the usual ones.
	Profile string `json:"profile"`
}

// The ports of the profiles in dist/firewall, beside the tunnels'.
const (
	peerPort   = "7462"
	serverPort = "7460"
)

func hostOpening(tunnelPort uint16) Opening {
	o := Opening{Ports: []string{fmt.Sprint(tunnelPort, "/udp"), peerPort + "/tcp"}, From: "the other hosts"}
	if tunnelPort == encap.DefaultPort {
		o.Profile = string(agentUnit)
	}
	return o
}

func serverOpening(token pki.Token) Opening {
	_, port, _ := net.SplitHostPort(token.Servers[0]) // a token's addresses are checked
	o := Opening{Ports: []string{port + "/tcp"}, From: "hosts and operators"}
	if port == serverPort {
		o.Profile = string(serverUnit)
	}
	return o
}
