package state

// Counts returns how many objects there are of each kind.
func (s *State) Counts() map[string]int {
	return map[string]int{
		"tenant": s.tenants.Len(), "network": s.networks.Len(), "port": s.PortCount(), "router": s.routers.Len(),
		"security-group": s.groups.Len(), "public-pool": s.pools.Len(), "host": s.hosts.Len(), "server": s.servers.Len(),
	}
}
