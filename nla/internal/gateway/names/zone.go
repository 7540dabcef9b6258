package names

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"weft/internal/model"
	"weft/nla/internal/gateway"
)

const (
	ttl         = 30 // seconds
	negativeTTL = 5  // a port that is being made is soon found

	// gatewayLabel names a network's gateway. No port can have it.
	gatewayLabel = "_gateway"
)

// A node is what one name has.
type node struct {
	zone   string // the apex above it
	exists bool
	addrs  []netip.Addr
	names  []string // to which it points
}

// A finding is what the view has to say about a name.
type finding struct {
	node
	foreign bool // it is not weft's
	// If one is set, only the directory knows.
	query   model.Query // in a partial network
	network model.NetworkName
	port    model.PortName
	addr    netip.Addr
}

func (f finding) settled() bool {
	return !f.foreign && f.query == (model.Query{}) && f.network == "" && f.port == "" && !f.addr.IsValid()
}

// found adds what a later view has for a finding's query.
func (f finding) found(v *model.View) node {
	if p, ok := v.Ports[f.query.Port]; ok {
		f.exists, f.addrs = true, p.IPs
	} else if f.query.IP.IsValid() {
		for name, p := range v.Ports {
			if slices.Contains(p.IPs, f.query.IP) && name.Network() == f.query.Network {
				f.exists, f.names = true, []string{gateway.Domain(name)}
			}
		}
	}
	return f.node
}

// complete adds the server's ports to a finding.
func (f finding) complete(tenant model.TenantName, ports []model.Port) node {
	for _, p := range ports {
		switch {
		case p.Name.Network().Tenant() != tenant:
		case p.Name == f.port:
			f.exists, f.addrs = true, p.IPs
		case slices.Contains(p.IPs, f.addr):
			f.exists, f.names = true, append(f.names, gateway.Domain(p.Name))
		}
	}
	return f.node
}

// find looks a question up as a network's guests see it.
func find(n *gateway.Network, q dns.Question) finding {
	labels := dns.SplitDomainName(strings.ToLower(q.Name))
	slices.Reverse(labels)
	switch {
	case len(labels) == 0:
	case labels[0] == gateway.TopDomain:
		return findInternal(n, labels[1:])
	case len(labels) > 1 && labels[0] == "arpa" && (labels[1] == "in-addr" || labels[1] == "ip6"):
		return findReverse(n, labels)
	case labels[0] == "local": // a host's resolver would ask its own links (RFC 6762, 22.1)
		return finding{node: node{zone: "local"}}
	case len(labels) > 1 && labels[0] == "arpa" && (labels[1] == "home" || labels[1] == "resolver"):
		// These tell of the host's site, and of its resolver (RFC 8375, RFC 9462).
		return finding{node: node{zone: labels[1] + ".arpa", exists: labels[1] == "resolver"}}
	case len(labels) == 1 && !slices.Contains([]uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDS, dns.TypeDNSKEY}, q.Qtype):
		// Nor are bare names passed on, but as top-level zones: it would give
		// the host's own addresses, or ask its links by LLMNR.
		return member(n, n.Network, labels[0], "")
	}
	return finding{foreign: true}
}

// findInternal takes the labels below the top domain: tenant, network, port.
func findInternal(n *gateway.Network, labels []string) finding {
	tenant := n.Name.Tenant()
	if len(labels) == 0 || labels[0] != string(tenant) {
		return finding{node: node{zone: gateway.TopDomain, exists: len(labels) == 0}}
	}
	f := finding{node: node{zone: gateway.Domain(tenant), exists: len(labels) == 1}}
	if len(labels) == 1 || len(labels) > 3 {
		return f
	}
	name := model.NetworkName(labels[0] + "/" + labels[1])
	network, followed := n.View.Networks[name]
	switch {
	case len(labels) == 2:
		if f.exists = followed; !followed {
			f.network, _ = model.ParseNetworkName(string(name))
		}
	case followed:
		f = member(n, network, labels[2], f.zone)
	default:
		f.port, _ = model.ParsePortName(strings.Join(labels, "/"))
	}
	return f
}

func member(n *gateway.Network, network model.Network, label, zone string) finding {
	path := string(network.Name) + "/" + label
	port, exists := n.View.Ports[model.PortName(path)]
	found := finding{node: node{zone: zone, exists: exists, addrs: port.IPs}}
	if _, partial := n.View.Partial[network.Name]; partial && !exists {
		found.query.Port, _ = model.ParsePortName(path)
	}
	if label == gatewayLabel {
		for _, s := range network.Subnets {
			found.exists, found.addrs = true, append(found.addrs, s.GatewayAddr())
		}
	}
	return found
}

func gatewayPort(n model.NetworkName) model.PortName { return model.PortName(n + "/" + gatewayLabel) }

func gatewayName(n model.NetworkName) string { return gateway.Domain(gatewayPort(n)) }

// answer fills in a reply from a node. Names keep the question's letter case.
func (nd node) answer(r *dns.Msg, n *gateway.Network) {
	q, zone, server := r.Question[0], dns.Fqdn(nd.zone), dns.Fqdn(gatewayName(n.Name))
	header := func(name string, kind uint16) dns.RR_Header {
		return dns.RR_Header{Name: name, Rrtype: kind, Class: dns.ClassINET, Ttl: ttl}
	}
	soa := func(name string) *dns.SOA {
		return &dns.SOA{
			Hdr: header(name, dns.TypeSOA), Ns: server, Mbox: "nobody.invalid.",
			Serial: 1, Refresh: 3600, Retry: 1200, Expire: 604800, Minttl: negativeTTL, // RFC 6303, 3
		}
	}
	var records []dns.RR
	for _, a := range nd.addrs {
		if a.Is4() {
			records = append(records, &dns.A{Hdr: header(q.Name, dns.TypeA), A: a.AsSlice()})
		} else {
			records = append(records, &dns.AAAA{Hdr: header(q.Name, dns.TypeAAAA), AAAA: a.AsSlice()})
		}
	}
	for _, name := range nd.names {
		records = append(records, &dns.PTR{Hdr: header(q.Name, dns.TypePTR), Ptr: dns.Fqdn(name)})
	}
	if strings.EqualFold(q.Name, zone) {
		records = append(records, soa(q.Name), &dns.NS{Hdr: header(q.Name, dns.TypeNS), Ns: server})
	} else if !nd.exists {
		r.Rcode = dns.RcodeNameError
	}

	r.Authoritative = true
	r.Answer = slices.DeleteFunc(records, func(rr dns.RR) bool { return q.Qtype != dns.TypeANY && q.Qtype != rr.Header().Rrtype })
	if len(r.Answer) == 0 {
		negative := soa(zone)
		negative.Hdr.Ttl = negativeTTL // RFC 2308, 3
		r.Ns = []dns.RR{negative}
	}
}
