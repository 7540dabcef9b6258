package model

// A View is what one host knows of the directory: every host, and the networks
// that it follows, with their ports. A view never changes once it is shared.
type View struct {
	Fabric   Fabric
	Hosts    map[HostName]Host
	Networks map[NetworkName]Network
	Ports    map[PortName]Port
	// Bridged has every network that has a bridge, followed or not.
	Bridged map[NetworkName]Network
}
