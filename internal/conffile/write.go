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
// a port, so that two of them differ only where their configurations do.
func Marshal(c *rpc.Config) []byte {
	var w writer
	networks, ports := byParent(c.GetNetworks()), byParent(c.GetPorts())
	w.line(0, "version: 1")
	w.open(0, "tenants", len(c.GetTenants()))
	for _, t := range byParent(c.GetTenants())["."] {
		own := networks[t.GetName()]
		w.open(1, label(t), len(own))
		if len(own) > 0 {
			w.line(2, "networks:")
		}
		for _, n := range own {
			w.network(n, ports[n.GetName()])
		}
	}
	if f := c.GetFabric(); f != nil {
		w.fabric(f)
	}
	return w.Bytes()
}

type named interface{ GetName() string }

func label(o named) string { return yamlfile.Quote(path.Base(o.GetName())) }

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

func (w *writer) network(n *rpc.Network, ports []*rpc.Port) {
	w.block(3, label(n), pairs{}.
		with("subnets", list(n.GetSubnets(), subnetText)).
		with("bridge", text(n.GetBridge())).
		with("auto-ports", truth(n.AutoPorts)).
		with("source-check", text(n.GetSourceCheck())).
		with("mtu", number(n.GetMtu())).
		with("broadcast-limit", number(n.GetBroadcastLimit())), len(ports))
	if len(ports) > 0 {
		w.line(4, "ports:")
	}
	for _, p := range ports {
		w.line(5, label(p)+": "+pairs{}.
			with("mac", text(p.GetMac())).
			with("ips", list(p.GetIps(), text)).
			with("source-check", text(p.GetSourceCheck())).flow())
	}
}

func subnetText(s *rpc.Subnet) string {
	if s.GetGateway() == "" && s.GetPool() == "" {
		return text(s.GetCidr())
	}
	return pairs{}.with("cidr", text(s.GetCidr())).with("gateway", text(s.GetGateway())).with("pool", text(s.GetPool())).flow()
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

func (p pairs) flow() string { return "{" + strings.Join(p, ", ") + "}" }

func text(s string) string {
	if s == "" {
		return ""
	}
	return yamlfile.Quote(s)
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
