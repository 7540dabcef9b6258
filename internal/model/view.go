package model

// A View is what one host knows of the directory: every host, and the networks
// that it follows, with their ports. A view never changes once it is shared.
type View struct {
	// Epoch rises when the cluster is restored from a backup.
	Epoch    uint32
	Fabric   Fabric
	Hosts    map[HostName]Host
	Networks map[NetworkName]Network
	Ports    map[PortName]Port
	// Partial has those of Networks that are looked up on demand. Of their
	// ports, Ports has the ones bound to this host, and the ones asked for.
	Partial map[NetworkName]Summary
	// Bridged has every network that has a bridge, followed or not.
	Bridged map[NetworkName]Network
	// Routers has those of Networks, which has all that they connect.
	Routers map[RouterName]Router
	// Tenants has the owners of Networks, and Groups all their security groups.
	Tenants map[TenantName]Tenant
	Groups  map[GroupName]SecurityGroup
	Pools   map[PoolName]PublicPool
}

// RoutersByNetwork returns the router of each network. One that has none gets a
// nameless router of its own, which connects only its subnets.
func (v *View) RoutersByNetwork() map[NetworkName]Router {
	routers := make(map[NetworkName]Router, len(v.Networks))
	for name := range v.Networks {
		routers[name] = Router{Networks: []NetworkName{name}}
	}
	for _, r := range v.Routers {
		for _, name := range r.Networks {
			routers[name] = r
		}
	}
	return routers
}

// HasGateway reports whether weft answers at the gateway addresses of a
// network whose router is r. On a physical segment they are a real router's,
// until the network is given one of weft's.
func (n Network) HasGateway(r Router) bool {
	return n.Managed() && (n.Physical.Interface == "" || r.Name != "")
}
