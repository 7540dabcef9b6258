package modes

import (
	"strings"

	"weft/fabric"
	"weft/internal/model"
	"weft/lmac"
	"weft/spain"
)

// A Chart is a cluster's fabric, which also tells the links that its paths cross.
type Chart struct {
	fabric.Fabric
	tree *lmac.Tree
}

// NewChart is [For], with the same cost.
func NewChart(f model.Fabric) Chart {
	if !f.Mode.NeedsTree() {
		return Chart{Fabric: For(f)}
	}
	tree, located, _ := Located(f)
	return Chart{located, tree}
}

// Links returns, in order, the links between switches that a path crosses from
// one uplink to another. Where the switches choose the way, it returns none.
func (c Chart) Links(from, to fabric.Location, p fabric.Path) (links []fabric.Link) {
	switch f := c.Fabric.(type) {
	case spain.Fabric:
		if f.Plan == nil {
			return nil
		}
		for _, r := range f.Plan.Routes(from.At.Node, to.At.Node) {
			if r.VLAN == p.Header.Link.VLAN {
				return r.Links
			}
		}
	case lmac.PortLand:
	case lmac.Fabric:
		src, srcKnown := c.tree.Locate(from.At)
		dst, dstKnown := c.tree.Locate(to.At)
		if !srcKnown || !dstKnown {
			return nil
		}
		name, _, _ := strings.Cut(p.Name, " (") // the rest names the uplinks
		for _, trail := range f.Trails(src, dst) {
			if trail.Name == name {
				for _, exit := range trail.Exits {
					links = append(links, exit.Link)
				}
				break
			}
		}
	}
	return links
}
