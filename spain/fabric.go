package spain

import (
	"cmp"
	"fmt"
	"net/netip"

	"weft/encap"
	"weft/fabric"
)

// A Fabric implements [fabric.Fabric] with NetLord's headers.
type Fabric struct {
	// Plan may be nil, which leaves every host's place unknown.
	Plan *Plan
	// Prefix holds the outer destinations; by default, DefaultPrefix.
	Prefix netip.Prefix
}

// Paths implements [fabric.Fabric]. It takes each pair of uplinks in turn. A pair
// that is not known to be on edge switches gets the way that the hosts' own packets take.
func (f Fabric) Paths(from, to []fabric.Location) []fabric.Path {
	return fabric.Combine(from, to, f.between)
}

func (f Fabric) between(from, to fabric.Location) (paths []fabric.Path) {
	src, dst := f.macAt(from.At), f.macAt(to.At)
	if src.IsZero() || dst.IsZero() {
		return []fabric.Path{fabric.Routed(from, to)}
	}
	ids := f.Plan.idsBetween(from.At.Node, to.At.Node)
	if from.At.Node == to.At.Node {
		ids = []uint16{f.Plan.VLANs[0].ID}
	}
	port := PortPrefix(f.Prefix, to.At.Port)
	for _, id := range ids {
		paths = append(paths, fabric.Path{
			Name: fmt.Sprint("vlan ", id),
			Header: encap.Template{
				Link:     encap.Link{Dst: dst, Src: src, VLAN: id},
				Envelope: encap.Envelope{Src: from.Address, Dst: port.Addr(), TenantBits: uint8(32 - port.Bits())},
			},
			Unproven: true,
		})
	}
	return paths
}

// macAt returns the MAC of the edge switch that has a port; zero if there is none.
func (f Fabric) macAt(port fabric.End) encap.MAC {
	if f.Plan == nil || port.Port == "" {
		return encap.MAC{}
	}
	return f.Plan.macs[port.Node]
}

// Overhead implements [fabric.Fabric]. A VLAN tag does not count against an MTU.
func (Fabric) Overhead() int { return encap.Overhead }

// Inbound implements [fabric.Fabric].
func (f Fabric) Inbound() fabric.Inbound {
	return fabric.Inbound{Prefix: cmp.Or(f.Prefix, DefaultPrefix).Masked(), MAC: HostMAC}
}
