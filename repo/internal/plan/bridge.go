package plan

import (
	"fmt"
	"slices"

	"weft/internal/model"
)

// checkBridges sees that no two networks will have the same bridge.
func (p *planner) checkBridges() {
	if !slices.ContainsFunc(p.wantNetworks, func(n model.Network) bool { return n.Bridge != "" }) {
		return
	}
	owners := map[model.BridgeName]model.NetworkName{}
	for n := range p.old.Bridged("") {
		if _, named := p.networks[n.Name]; !named && !p.drops(n.Name) {
			owners[n.Bridge] = n.Name
		}
	}
	for _, n := range p.wantNetworks {
		if owner, taken := owners[n.Bridge]; taken {
			p.faults.Add(string(n.Name), "bridge", fmt.Errorf("%s is the bridge of network %s: choose another name", n.Bridge, owner))
		} else if n.Bridge != "" {
			owners[n.Bridge] = n.Name
		}
	}
	if len(owners) > model.MaxBridges {
		p.faults.Add("", "", tooMany(len(owners), "bridges", model.MaxBridges))
	}
}
