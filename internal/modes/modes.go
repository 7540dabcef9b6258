// Package modes turns a cluster's settings into the fabric that they name.
package modes

import (
	"weft/fabric"
	"weft/internal/model"
	"weft/vlb"
)

// For returns the fabric of a cluster.
func For(f model.Fabric) fabric.Fabric {
	return vlb.Fabric{PathCount: f.Paths, Anycast: f.Anycast, Sources: f.AnycastSources}
}

// Locate returns where each uplink of a host is.
func Locate(_ model.Fabric, h model.Host) (locations []fabric.Location) {
	for _, address := range h.Addresses() {
		locations = append(locations, fabric.Location{Address: address})
	}
	return locations
}
