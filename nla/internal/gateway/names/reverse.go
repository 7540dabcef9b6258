package names

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"weft/internal/model"
	"weft/nla/internal/gateway"
)

// private are the ranges whose names, at the host's resolver, would be the operator's (RFC 6303, RFC 7793).
var private = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("::/16"),
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fe80::/9"),
}

// A reverse is a name below in-addr.arpa or ip6.arpa.
type reverse struct {
	labels []string     // from the top
	step   int          // bits a label
	prefix netip.Prefix // what the first labels spell
	exact  bool         // they all do, in the usual way
}

func parseReverse(labels []string) reverse {
	r, base, b := reverse{labels: labels, step: 4, exact: true}, 16, make([]byte, 16)
	if labels[1] == "in-addr" {
		r.step, base, b = 8, 10, b[:4]
	}
	bits := 0
	for _, label := range labels[2:] {
		digit, err := strconv.ParseUint(label, base, r.step)
		if err != nil || bits == 8*len(b) {
			r.exact = false
			break
		}
		r.exact = r.exact && label == strconv.FormatUint(digit, base)
		b[bits/8] |= byte(digit) << (8 - r.step - bits%8)
		bits += r.step
	}
	addr, _ := netip.AddrFromSlice(b)
	r.prefix = netip.PrefixFrom(addr, bits)
	return r
}

// zone returns the name's ancestor that is the apex for a prefix of that length.
func (r reverse) zone(bits int) string {
	bits = min(bits+r.step-1, r.prefix.Bits(), r.prefix.Addr().BitLen()-1)
	labels := slices.Clone(r.labels[:2+bits/r.step])
	slices.Reverse(labels)
	return strings.Join(labels, ".")
}

// findReverse takes all the labels, from the top.
func findReverse(n *gateway.Network, labels []string) finding {
	r := parseReverse(labels)
	addr, whole := r.prefix.Addr(), r.exact && r.prefix.IsSingleIP()

	if s, ok := n.SubnetOf(addr); ok && gateway.Within(r.prefix, s.CIDR) {
		found := node{zone: r.zone(s.CIDR.Bits()), exists: r.exact && !whole}
		if port, ok := s.Network.Owner(addr); whole && ok {
			found.exists, found.names = true, []string{gateway.Domain(port.Name)}
		} else if whole && addr == s.GatewayAddr() {
			found.exists, found.names = true, []string{gatewayName(s.Network.Name)}
		} else if whole && s.Network.IsPartial() {
			return finding{node: found, query: model.Query{Network: s.Network.Name, IP: addr}}
		}
		return finding{node: found}
	}

	var f finding
	if i := slices.IndexFunc(private, func(p netip.Prefix) bool { return gateway.Within(r.prefix, p) }); i >= 0 {
		f.zone = r.zone(private[i].Bits())
	} else if n.IsUnderlay(r.prefix) {
		f.zone = r.zone(r.prefix.Bits())
	} else {
		return finding{foreign: true}
	}
	f.exists = r.exact && slices.ContainsFunc(n.Connected(), func(s gateway.Subnet) bool { return s.CIDR.Overlaps(r.prefix) })
	if whole && addr.IsGlobalUnicast() {
		f.addr = addr // another of the tenant's networks may have it
	}
	return f
}
