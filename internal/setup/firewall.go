package setup

import (
	"cmp"
	"fmt"
	"net"
	"strconv"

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
	storePort  = "7461"
)

func hostOpening(tunnelPort uint16) Opening {
	o := Opening{Ports: []string{fmt.Sprint(tunnelPort, "/udp"), peerPort + "/tcp"}, From: "the other hosts"}
	if tunnelPort == encap.DefaultPort {
		o.Profile = string(agentUnit)
	}
	return o
}

func (s server) openings() []Opening {
	api := portOf(s.settings.get("listen"), serverPort)
	n, _ := strconv.Atoi(api) // the server has checked it
	store := portOf(s.settings.get("peer-listen"), strconv.Itoa(n+1))
	open := []Opening{serverOpening(api, serverPort, "hosts and operators")}
	if identity, err := s.identity(); s.settings.get("etcd") == "" && (err != nil || pki.FullServer(identity.Identity())) {
		open = append(open, serverOpening(store, storePort, "the other servers"))
	}
	return open
}

func portOf(listen, usual string) string {
	_, port, _ := net.SplitHostPort(listen)
	return cmp.Or(port, usual)
}

func serverOpening(port, usual, from string) Opening {
	o := Opening{Ports: []string{port + "/tcp"}, From: from}
	if port == usual {
		o.Profile = string(serverUnit)
	}
	return o
}
