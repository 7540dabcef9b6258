package conffile

import (
	"bytes"
	"cmp"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

// Marshal returns the file that describes c: sorted by name and with one line
// a port or a rule, so that two of them differ only where their configurations do.
func Marshal(c *rpc.Config) []byte {
	var w writer
	networks, ports := byParent(c.GetNetworks()), byParent(c.GetPorts())
	routers, groups := byParent(c.GetRouters()), byParent(c.GetSecurityGroups())
	w.line(0, "version: 1")
	w.open(0, "tenants", len(c.GetTenants()))
	for _, t := range byParent(c.GetTenants())["."] {
		name := t.GetName()
		w.block(1, label(t), pairs{}.with("dscp", numeral(t.GetDscp())).with("quota", quotaText(t.GetQuota())), len(networks[name])+len(routers[name])+len(groups[name]))
		section(&w, 2, "networks", networks[name], func(n *rpc.Network) { w.network(n, ports[n.GetName()]) })
		section(&w, 2, "routers", routers[name], w.router)
		section(&w, 2, "security-groups", groups[name], w.group)
	}
	section(&w, 0, "public-pools", byParent(c.GetPublicPools())["."], w.pool)
	if f := c.GetFabric(); f != nil {
		w.fabric(f)
	}
	return w.Bytes()
}

type named interface{ GetName() string }

func label(o named) string { return reference(o.GetName()) }

// reference writes a path by its last part, so that a tenant can be copied under another name.
func reference(name string) string { return yamlfile.Quote(path.Base(name)) }

func byParent[T named](objects []T) map[string][]T {
	groups := map[string][]T{}
	for _, o := range slices.SortedFunc(slices.Values(objects), func(a, b T) int { return cmp.Compare(a.GetName(), b.GetName()) }) {
		parent := path.Dir(o.GetName())
		groups[parent] = append(groups[parent], o)
	}
	return groups
}

type writer struct{ bytes.Buffer }

func (w *writer) line(depth int, text string) { fmt.Fprintf(w, "%*s%s\n", 2*depth, "", text) }

// open starts a mapping of so many entries.
func (w *writer) open(depth int, key string, entries int) {
	if entries == 0 {
		w.line(depth, key+": {}")
	} else {
		w.line(depth, key+":")
	}
}

// block writes a mapping's settings, a line each, which so many more entries will follow.
func (w *writer) block(depth int, key string, settings pairs, more int) {
	w.open(depth, key, len(settings)+more)
	for _, s := range settings {
		w.line(depth+1, s)
	}
}

// section writes a key and then its items, if there are any.
func section[T any](w *writer, depth int, key string, items []T, write func(T)) {
	if len(items) > 0 {
		w.line(depth, key+":")
	}
	for _, item := range items {
		write(item)
	}
}

func (w *writer) network(n *rpc.Network, ports []*rpc.Port) {
	physical := pairs{}.with("interface", text(n.GetPhysical().GetInterface())).with("hosts", list(n.GetPhysical().GetHosts(), text))
	w.block(3, label(n), pairs{}.
		with("subnets", list(n.GetSubnets(), subnetText)).
		with("bridge", text(n.GetBridge())).
		with("auto-ports", truth(n.AutoPorts)).
		with("source-check", text(n.GetSourceCheck())).
		with("mtu", number(n.GetMtu())).
		with("broadcast-limit", number(n.GetBroadcastLimit())).
		with("dhcp", truth(n.Dhcp)).
		with("dhcp-relay", list(n.GetDhcpRelay(), text)).
		with("security-groups", list(n.GetSecurityGroups(), reference)).
		nest("physical", physical), len(ports))
	section(w, 4, "ports", ports, w.port)
}

func (w *writer) port(p *rpc.Port) {
	w.line(5, label(p)+": "+pairs{}.
		with("mac", text(p.GetMac())).
		with("ips", list(p.GetIps(), text)).
		with("source-check", text(p.GetSourceCheck())).
		with("security-groups", list(p.GetSecurityGroups(), reference)).
		with("allowed-addresses", list(p.GetAllowedAddresses(), text)).
		with("public-ips", list(p.GetPublicIps(), text)).
		nest("rate-limit", pairs{}.with("in", text(p.GetRateLimit().GetIn())).with("out", text(p.GetRateLimit().GetOut()))).flow())
}

func subnetText(s *rpc.Subnet) string {
	keys := pairs{}.
		with("cidr", text(s.GetCidr())).
		with("gateway", text(s.GetGateway())).
		with("pool", text(s.GetPool())).
		with("dns", list(s.GetDns(), text))
	if len(keys) == 1 {
		return text(s.GetCidr())
	}
	return keys.flow()
}

// pairs are a mapping's entries, each written as "key: value".
type pairs []string

// with adds an entry, unless its value is "", as text, number and list return for one that is not set.
func (p pairs) with(key, value string) pairs {
	if value == "" {
		return p
	}
	return append(p, key+": "+value)
}

// nest adds a mapping, unless it is empty.
func (p pairs) nest(key string, inner pairs) pairs {
	if len(inner) == 0 {
		return p
	}
	return p.with(key, inner.flow())
}

func (p pairs) flow() string { return "{" + strings.Join(p, ", ") + "}" }

func text(s string) string {
	if s == "" {
		return ""
	}
	return yamlfile.Quote(s)
}

// numeral is text, but leaves a number or a range of them bare.
func numeral(s string) string {
	if strings.Trim(s, "0123456789-") == "" {
		return s
	}
	return text(s)
}

func number(n uint32) string {
	if n == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(n), 10)
}

func truth(b *bool) string {
	if b == nil {
		return ""
	}
	return strconv.FormatBool(*b)
}

// affirmed writes a switch that is off by default.
func affirmed(on bool) string {
	if !on {
		return ""
	}
	return truth(&on)
}

func list[T any](items []T, write func(T) string) string {
	if len(items) == 0 {
		return ""
	}
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = write(item)
	}
	return "[" + strings.Join(texts, ", ") + "]"
}
