package lmac

import (
	"weft/encap"
	"weft/fabric"
)

// A Fabric is [LESS], [Torii] or [PortLand]. Their zero values know no host's place.
type Fabric interface {
	fabric.Fabric
	// Trails returns the ways that frames take from one place to another, at most [fabric.MaxPaths].
	Trails(from, to Place) []Trail
}

// A Trail is one way through the switches.
type Trail struct {
	Name     string
	Src, Dst encap.MAC
	// Exits has the port by which each switch but the last sends a frame on.
	Exits []*Port
}

func (t Trail) path(from, to fabric.Location) fabric.Path {
	p := fabric.Routed(from, to)
	p.Name, p.Header.Link, p.Unproven = t.Name, encap.Link{Src: t.Src, Dst: t.Dst}, true
	return p
}

// between returns a function for [fabric.Combine], given one for known places.
func (t *Tree) between(paths func(from, to fabric.Location, src, dst Place) []fabric.Path) func(from, to fabric.Location) []fabric.Path {
	return func(from, to fabric.Location) []fabric.Path {
		src, srcKnown := t.Locate(from.At)
		dst, dstKnown := t.Locate(to.At)
		if !srcKnown || !dstKnown {
			return []fabric.Path{fabric.Routed(from, to)}
		}
		return paths(from, to, src, dst)
	}
}
