package conffile

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

func (in *Input) fabric(n yamlfile.Node) {
	in.Config.Fabric = cmp.Or(in.Config.Fabric, &rpc.Fabric{})
	m := in.Config.Fabric
	n.Fields(yamlfile.Fields{
		"vxlan-port":      setting(in, spot{field: "vxlan-port"}, &m.VxlanPort, numberUpTo(math.MaxUint16)),
		"mode":            setting(in, spot{field: "mode"}, &m.Mode, textOf(model.ParseMode)),
		"paths":           setting(in, spot{field: "paths"}, &m.Paths, numberUpTo(fabric.MaxPaths)),
		"anycast":         setting(in, spot{field: "anycast"}, &m.Anycast, addresses),
		"anycast-sources": setting(in, spot{field: "anycast-sources"}, &m.AnycastSources, textOf(optional(model.ParseCIDR))),
		"vlans":           setting(in, spot{field: "vlans"}, &m.Vlans, textOf(optional(model.ParseVLANRange))),
		"prefix":          setting(in, spot{field: "prefix"}, &m.Prefix, textOf(optional(model.ParseCIDR))),
		"labels":          setting(in, spot{field: "labels"}, &m.Labels, textOf(model.ParseLabels)),
		"discover":        setting(in, spot{field: "discover"}, &m.Discover, offUnlessAffirmed),
		"underlay":        setting(in, spot{field: "underlay"}, &m.Underlay, listOf(textOf(model.ParsePrefix))),
		"switches":        setting(in, spot{field: "switches"}, &m.Switches, switches),
		"links":           setting(in, spot{field: "links"}, &m.Links, links),
	})
}

func switches(v value) (all []*rpc.Switch) {
	for _, e := range v.node.Entries() {
		m, at := &rpc.Switch{Name: e.Name}, v.part(fmt.Sprintf("[%d]", len(all)), e.Key)
		e.Value.Fields(yamlfile.Fields{
			"mac":        func(n yamlfile.Node) { m.Mac = textOf(optional(encap.ParseMAC))(at.part(".mac", n)) },
			"edge":       func(n yamlfile.Node) { m.Edge = new(onUnlessDenied(at.part(".edge", n))) },
			"host-ports": func(n yamlfile.Node) { m.HostPorts = hostPorts(at.part(".host-ports", n)) },
		})
		all = append(all, m)
	}
	return all
}

// portRange matches swp1..48 and 1/1..1/48. A dash would not do: e1-3 is one port.
var portRange = regexp.MustCompile(`^(.*?)(\d+)\.\.(.*?)(\d+)$`)

func hostPorts(v value) (ports []string) {
	const most = 1024
	for _, item := range v.node.List() {
		text, ok := item.Text()
		parts := portRange.FindStringSubmatch(text)
		if parts == nil {
			if ok {
				ports = append(ports, text)
			}
			continue
		}
		first, _ := strconv.ParseUint(parts[2], 10, 16) // too many digits give the highest number
		last, _ := strconv.ParseUint(parts[4], 10, 16)
		if first > last || last == math.MaxUint16 || len(ports)+int(last-first) >= most || parts[3] != "" && parts[3] != parts[1] {
			item.Faultf("%.80q is not a range of ports: write it as in swp1..48, with at most %d ports on a switch", text, most)
			continue
		}
		for n := first; n <= last; n++ {
			ports = append(ports, fmt.Sprint(parts[1], n))
		}
	}
	return ports
}

func links(v value) (all []*rpc.Link) {
	items := v.node.List()
	if len(items) == 2 && !items[0].IsList() && !items[1].IsList() { // one link stands for a list of one
		items = []yamlfile.Node{v.node}
	}
	for _, item := range items {
		at := v.part(fmt.Sprintf("[%d]", len(all)), item)
		m := &rpc.Link{}
		if ends := item.List(); len(ends) == 2 {
			m.A, m.B = end(ends[0]), end(ends[1])
		} else {
			at.fault("a link has two ends: write it as in [leaf1:49, spine1:1]")
		}
		all = append(all, m)
	}
	return all
}

// end also reads "leaf1: 49", which to YAML is a key and its value.
func end(n yamlfile.Node) string {
	if n.IsMapping() {
		if entries := n.Entries(); len(entries) == 1 {
			port, _ := entries[0].Value.Text()
			return fabric.End{Node: entries[0].Name, Port: port}.String()
		}
	}
	text, _ := n.Text()
	return text
}

// fabric keeps the topology's order, by which a host's links are matched to its uplinks.
func (w *writer) fabric(f *rpc.Fabric) {
	w.block(0, "fabric", pairs{}.
		with("mode", text(f.GetMode())).
		with("discover", affirmed(f.GetDiscover())).
		with("vxlan-port", number(f.GetVxlanPort())).
		with("paths", number(f.GetPaths())).
		with("anycast", list(f.GetAnycast(), text)).
		with("anycast-sources", text(f.GetAnycastSources())).
		with("vlans", text(f.GetVlans())).
		with("prefix", text(f.GetPrefix())).
		with("labels", text(f.GetLabels())).
		with("underlay", list(f.GetUnderlay(), text)), len(f.GetSwitches())+len(f.GetLinks()))
	if len(f.GetSwitches()) > 0 {
		w.line(1, "switches:")
	}
	for _, s := range f.GetSwitches() {
		w.line(2, yamlfile.Quote(s.GetName())+": "+pairs{}.
			with("mac", text(s.GetMac())).
			with("edge", truth(s.Edge)).
			with("host-ports", list(s.GetHostPorts(), text)).flow())
	}
	if len(f.GetLinks()) > 0 {
		w.line(1, "links:")
	}
	for _, l := range f.GetLinks() {
		w.line(2, "- "+list([]string{l.GetA(), l.GetB()}, yamlfile.Quote))
	}
}
