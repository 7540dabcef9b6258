package manager

import (
	"slices"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/lmac"
)

// A chart keeps a fabric's tree, which is too costly to read for each host every second.
type chart struct {
	of   model.Fabric
	tree *lmac.Tree // nil if it has none
}

// IsAt reports whether an uplink of a host has some place on record. It works on any server.
func (o *Office) IsAt(f model.Fabric, h model.Host, at lmac.PMAC) bool {
	c := o.chart.Load()
	if c == nil || !c.of.Equal(f) {
		c = &chart{of: f}
		c.tree, _ = modes.Tree(f) // without one, no host has a place
		o.chart.Store(c)
	}
	return c.tree != nil && slices.ContainsFunc(modes.Locate(f, h), func(l fabric.Location) bool {
		place, known := c.tree.Locate(l.At)
		return known && place.PMAC() == at
	})
}
