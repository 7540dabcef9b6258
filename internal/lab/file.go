package lab

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"weft/fabric"
)

// The most nodes that a file may give a lab: as many as its shapes have.
const maxHosts, maxSwitches = 64, 64

// Every node's name is also that of a file, and most are those of devices.
var (
	switchName = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,31}$`)
	hostName   = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,13}[a-z0-9])?$`)
	portName   = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,14}$`)
)

// Import returns the lab for a topology that has passed its checks. An edge
// switch for which that names no host gets one.
func Import(described fabric.Topology) (Topology, error) {
	t := Topology{Described: described.Switches}
	for _, s := range described.Switches {
		t.Switches = append(t.Switches, s.Name)
	}
	for _, l := range described.HostLinks() {
		if t.isHost(l.B.Node) {
			return Topology{}, fmt.Errorf("host %.80q has two links, and the lab's hosts have one: remove the other", l.B.Node)
		}
		t.addHost(l.B.Node, l.A)
	}
	for _, l := range described.Trunks() {
		t.Links = append(t.Links, Link{A: l.A.Node, B: l.B.Node, PortA: l.A.Port, PortB: l.B.Port})
	}
	for _, s := range described.Edges() {
		if !slices.ContainsFunc(t.access(), func(e fabric.End) bool { return e.Node == s.Name }) {
			port := append(slices.Clone(s.HostPorts), unused("port", t.ports(s.Name)))[0]
			t.addHost(unused("host", slices.Concat(t.Hosts, t.Switches)), fabric.End{Node: s.Name, Port: port})
		}
	}
	return t, t.checkImported()
}

func (t *Topology) addHost(name string, at fabric.End) {
	t.Hosts = append(t.Hosts, name)
	t.Links = append(t.Links, Link{A: name, B: at.Node, PortB: at.Port})
}

// unused returns the first numbered name that is not taken.
func unused(prefix string, taken []string) string {
	names := numbered(prefix, len(taken)+1)
	return names[slices.IndexFunc(names, func(name string) bool { return !hasFold(taken, name) })]
}

func hasFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}

func (t Topology) checkImported() error {
	if len(t.Hosts) == 0 || len(t.Hosts) > maxHosts || len(t.Switches) > maxSwitches {
		return fmt.Errorf("the topology has %d hosts and %d switches: a lab takes 1 to %d and 1 to %d", len(t.Hosts), len(t.Switches), maxHosts, maxSwitches)
	}
	reserved := slices.Concat(directories, []string{"server", "lo", managementNIC, stateFile, fabricFile, appliedFile})
	for _, tenant := range tenants {
		reserved = append(reserved, numbered(tenant, len(t.Hosts))...)
	}
	var errs []error
	for _, name := range slices.Concat(t.Hosts, t.Switches) {
		switch {
		case hasFold(reserved, name):
			errs = append(errs, fmt.Errorf("the lab has its own use for the name %q: rename that node", name))
		case t.isHost(name) && !hostName.MatchString(name):
			errs = append(errs, fmt.Errorf("the lab cannot name a host %.80q: use up to 15 small letters, digits and hyphens", name))
		case !switchName.MatchString(name):
			errs = append(errs, fmt.Errorf("the lab cannot name a switch %.80q: use up to 32 letters, digits, dots and hyphens", name))
		}
	}
	for _, s := range t.Described {
		for _, port := range slices.Concat(t.ports(s.Name), s.HostPorts) {
			if !portName.MatchString(port) || port == "lo" {
				errs = append(errs, fmt.Errorf("the lab cannot make a device for the port %.80q: use up to 15 letters, digits, dots and hyphens", fabric.End{Node: s.Name, Port: port}))
			}
		}
	}
	return errors.Join(errs...)
}
