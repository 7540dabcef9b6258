package cabling

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"weft/fabric"
	"weft/internal/yamlfile"
)

// switchImage matches the images of switches that run as plain Linux containers.
var switchImage = regexp.MustCompile(`(?i)frr|bird|openvswitch|ovs|cumulus|sonic|vyos`)

// outside are containerlab's names for ends that lie on the machine that runs the lab.
var outside = []string{"host", "macvlan", "mgmt-net"}

// readContainerlab reads the nodes and links of a containerlab file, and passes over the rest.
func readContainerlab(name string, reader *yamlfile.Reader, topology yamlfile.Node) (*File, error) {
	s := newSketch(name)
	sections := children(topology)
	defaults, kinds, groups := children(sections["defaults"]), children(sections["kinds"]), children(sections["groups"])
	if nodes, ok := sections["nodes"]; ok {
		for _, e := range nodes.Entries() {
			own := children(e.Value)
			group := children(groups[strings.ToLower(setting("group", own, defaults))])
			ofKind := children(kinds[strings.ToLower(setting("kind", own, group, defaults))])
			s.containerlabNode(e, own, group, ofKind, defaults)
		}
	}
	if links, ok := sections["links"]; ok {
		for _, l := range links.List() {
			s.containerlabLink(l)
		}
	}
	if err := reader.Faults.Err(); err != nil {
		return nil, err
	}
	return s.finish()
}

// containerlabNode takes a node's settings from the first of some levels that has them.
func (s *sketch) containerlabNode(e yamlfile.Entry, levels ...map[string]yamlfile.Node) {
	n := s.node(e.Name, e.Key.Place.String())
	for _, level := range slices.Backward(levels) {
		labels := children(level["labels"])
		for _, key := range []string{"weft.role", "weft.mac", "role"} {
			if label, ok := labels[key]; ok {
				value, _ := label.Text()
				s.describe(n, key, value, label.Place.String())
			}
		}
	}
	if kind := strings.ToLower(setting("kind", levels...)); !slices.Contains([]string{"", "linux", "ext-container", "generic_vm", "host"}, kind) {
		n.kind = cmp.Or(n.kind, kindSwitch)
	}
	s.describe(n, "group", setting("group", levels...), n.place)
	if switchImage.MatchString(setting("image", levels...)) {
		n.kind = cmp.Or(n.kind, kindByWord(n.name), kindSwitch)
	}
}

func (s *sketch) containerlabLink(l yamlfile.Node) {
	keys := children(l)
	if _, single := keys["endpoint"]; single { // it leads out of the lab
		return
	}
	endpoints, ok := keys["endpoints"]
	if !ok || len(endpoints.List()) != 2 {
		l.Faultf(`a link has two endpoints: write it as in endpoints: ["leaf1:e1-49", "spine1:e1-1"]`)
		return
	}
	var ends []fabric.End
	for _, item := range endpoints.List() {
		var end fabric.End
		if parts := children(item); item.IsMapping() {
			end = fabric.End{Node: setting("node", parts), Port: setting("interface", parts)}
		} else {
			text, _ := item.Text()
			end = fabric.ParseEnd(text)
		}
		switch {
		case s.byName[end.Node] != nil:
			ends = append(ends, end)
		case !slices.Contains(outside, end.Node):
			item.Faultf("%.80q is not among the nodes: add it, or correct its name", end.Node)
		}
	}
	if len(ends) == 2 {
		s.cables = append(s.cables, cable{fabric.Link{A: ends[0], B: ends[1]}, l.Place.String()})
	}
}

// children returns the values of a mapping by their keys in lower case; nothing for any other node.
func children(n yamlfile.Node) map[string]yamlfile.Node {
	values := map[string]yamlfile.Node{}
	if n != (yamlfile.Node{}) && n.IsMapping() {
		for _, e := range n.Entries() {
			if !e.Value.IsEmpty() {
				values[strings.ToLower(e.Name)] = e.Value
			}
		}
	}
	return values
}

func setting(key string, levels ...map[string]yamlfile.Node) string {
	for _, level := range levels {
		if n, ok := level[key]; ok {
			text, _ := n.Text()
			return text
		}
	}
	return ""
}
