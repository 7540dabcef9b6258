package model

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The limits of security groups.
const (
	MaxTenantGroups = 4096
	MaxPortGroups   = 16
	MaxRules        = 16384 // of a group, in both directions together
	// MaxMatches bounds the pairs of a far end and a range of ports that a group's rules stand for.
	MaxMatches = 250_000
)

// A SecurityGroup says what its ports accept. What they send is open until one
// of their groups has Egress rules. A group that is missing allows nothing.
type SecurityGroup struct {
	Name            GroupName
	Ingress, Egress []Rule
}

// A Rule allows connections. The far end must be in one of Prefixes or Groups;
// with neither, it may be anywhere.
type Rule struct {
	Protocol Protocol
	Ports    []PortRange // of the destination; none for all. Only for protocols that have ports.
	Prefixes []netip.Prefix
	Groups   []GroupName
}

// A Protocol is a number of IP's.
type Protocol uint8

// The protocols that rules treat specially.
const (
	ProtocolAny  Protocol = 0
	ProtocolICMP Protocol = 1 // stands for ICMPv6 too
	ProtocolTCP  Protocol = 6
	ProtocolUDP  Protocol = 17
	ProtocolSCTP Protocol = 132
)

// HasPorts reports whether a rule for the protocol may name ports.
func (p Protocol) HasPorts() bool { return p == ProtocolTCP || p == ProtocolUDP || p == ProtocolSCTP }

// A PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

// Any is the word for every protocol, and for every far end.
const Any = "any"

var protocolNames = map[Protocol]string{
	ProtocolAny: Any, ProtocolICMP: "icmp", 2: "igmp", 4: "ipip", ProtocolTCP: "tcp", ProtocolUDP: "udp", 33: "dccp", 47: "gre",
	50: "esp", 51: "ah", 88: "eigrp", 89: "ospf", 103: "pim", 112: "vrrp", 115: "l2tp", ProtocolSCTP: "sctp", 136: "udplite",
}

// ParseProtocol reads a protocol's name or number.
func ParseProtocol(s string) (Protocol, error) {
	const icmpv6 = 58
	name := strings.ToLower(s)
	switch n, err := strconv.ParseUint(s, 10, 8); {
	case n == icmpv6 || name == "icmpv6" || name == "ipv6-icmp":
		return ProtocolICMP, nil
	case err == nil && n > 0:
		return Protocol(n), nil
	}
	for p, known := range protocolNames {
		if name == known {
			return p, nil
		}
	}
	return 0, fmt.Errorf("%.80q is not a protocol: use a name such as tcp, udp or icmp, a number from 1 to 255, or any", s)
}

func (p Protocol) String() string {
	if name, ok := protocolNames[p]; ok {
		return name
	}
	return strconv.Itoa(int(p))
}

// ParsePortRange reads a range such as 8000-8099, or a single port.
func ParsePortRange(s string) (PortRange, error) {
	first, last, ok := parseRange(s)
	if !ok {
		return PortRange{}, fmt.Errorf("%.80q is not a port or a range of them: write it as in 80 or 8000-8099, up to 65535", s)
	}
	return PortRange{First: first, Last: last}, nil
}

func (r PortRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// A Direction is one of a group's lists of rules, by its key in the file.
type Direction string

// The directions.
const (
	Ingress Direction = "ingress"
	Egress  Direction = "egress"
)

// Directions has both.
var Directions = []Direction{Ingress, Egress}

// FarEnd returns the key for the prefixes of a rule in this direction.
func (d Direction) FarEnd() string {
	if d == Ingress {
		return "from"
	}
	return "to"
}

// FarGroup returns the key for the groups of a rule in this direction.
func (d Direction) FarGroup() string { return d.FarEnd() + "-group" }

// Rules returns those of one direction.
func (g SecurityGroup) Rules(d Direction) []Rule {
	if d == Ingress {
		return g.Ingress
	}
	return g.Egress
}

// Equal reports whether the groups have the same name, and the same rules in the same order.
func (g SecurityGroup) Equal(h SecurityGroup) bool {
	return g.Name == h.Name && slices.EqualFunc(g.Ingress, h.Ingress, Rule.Equal) && slices.EqualFunc(g.Egress, h.Egress, Rule.Equal)
}

// Equal reports whether the rules list the same things in the same order.
func (r Rule) Equal(s Rule) bool {
	return r.Protocol == s.Protocol && slices.Equal(r.Ports, s.Ports) && slices.Equal(r.Prefixes, s.Prefixes) && slices.Equal(r.Groups, s.Groups)
}

// Text returns the rule as the command line takes it.
func (r Rule) Text(d Direction) string {
	words := []string{"protocol=" + r.Protocol.String()}
	add := func(key string, values []string) {
		if len(values) > 0 {
			words = append(words, key+"="+strings.Join(values, ","))
		}
	}
	add("dst-ports", Texts(r.Ports))
	add(d.FarEnd(), Texts(r.Prefixes))
	add(d.FarGroup(), Texts(r.Groups))
	if len(r.Prefixes)+len(r.Groups) == 0 {
		add(d.FarEnd(), []string{Any})
	}
	return strings.Join(words, " ")
}

// Check returns what is wrong with the group, taken alone.
func (g SecurityGroup) Check() (faults Faults) {
	name, matches := string(g.Name), 0
	for _, d := range Directions {
		for i, r := range g.Rules(d) {
			matches += max(1, len(r.Prefixes)+len(r.Groups)) * max(1, len(r.Ports))
			if len(r.Ports) > 0 && !r.Protocol.HasPorts() {
				faults.Add(name, Item(string(d), i)+".dst-ports", fmt.Errorf("protocol %s has no ports: use protocol tcp, udp or sctp, or leave them out", r.Protocol))
			}
		}
	}
	if n := len(g.Ingress) + len(g.Egress); n > MaxRules {
		faults.Add(name, "", fmt.Errorf("%d rules are too many: a group has at most %d, so split it", n, MaxRules))
	} else if matches > MaxMatches {
		faults.Add(name, "", fmt.Errorf("its rules pair prefixes or groups with ports %d times, but the most is %d: use wider prefixes and ranges", matches, MaxMatches))
	}
	return faults.Of(KindGroup)
}
