package modes

import (
	"fmt"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/lmac"
)

// Tree returns the tree of a fabric whose mode has one: as its plan numbers it,
// or afresh if it has no plan.
func Tree(f model.Fabric) (*lmac.Tree, error) {
	if f.Plan == "" {
		return lmac.New(f.Topology, nil)
	}
	return lmac.Decode(f.Topology, f.Plan)
}

// Located returns the tree of a fabric whose mode has one, and the mode over it.
// With an error comes the mode that knows no host's place.
func Located(f model.Fabric) (*lmac.Tree, lmac.Fabric, error) {
	tree, err := Tree(f)
	if err != nil {
		return nil, placeless(f.Mode), err
	}
	located, err := over(tree, f)
	return tree, located, err
}

func placeless(mode model.Mode) lmac.Fabric {
	return map[model.Mode]lmac.Fabric{model.ModeLESS: lmac.LESS{}, model.ModeTorii: lmac.Torii{}, model.ModePortLand: lmac.PortLand{}}[mode]
}

func over(tree *lmac.Tree, f model.Fabric) (lmac.Fabric, error) {
	switch f.Mode {
	case model.ModeLESS:
		if f.Discover {
			return lmac.NewReroutingLESS(tree, f.Paths)
		}
		return lmac.NewLESS(tree, f.Labels.Format(), f.Paths)
	case model.ModeTorii:
		return lmac.NewTorii(tree, f.Paths)
	}
	return lmac.PortLand{Tree: tree}, nil
}

func replanTree(old, want model.Fabric) (string, error) {
	previous, _ := lmac.Decode(old.Topology, old.Plan) // nil in a mode without a tree
	tree, err := lmac.New(want.Topology, previous)
	if err != nil {
		return "", err
	}
	if err := checkEdges(tree, want.Topology); err != nil {
		return "", err
	}
	if _, err := over(tree, want); err != nil {
		return "", err
	}
	return tree.Encode(), nil
}

// checkEdges refuses a switch above spines that each reach every edge by
// themselves. It is most likely a leaf with no hosts yet, and would become the root of every path.
func checkEdges(tree *lmac.Tree, topology fabric.Topology) error {
	edges := len(topology.Edges())
	for _, s := range tree.Switches {
		below := map[*lmac.Switch]bool{}
		for _, p := range s.Ports {
			if p.Far != nil && p.Far.Upward() {
				below[p.Far.Switch] = true
			}
		}
		if s.Level == 1 && len(below) < edges {
			return nil
		}
	}
	for i, s := range topology.Switches {
		if tree.Switch(s.Name).Level == 2 && s.Role == fabric.RoleAuto {
			return fabric.Fault{Field: fmt.Sprintf("switches[%d]", i), Message: fmt.Sprintf(
				"switch %.80q has no hosts, so it would stand above the spines: give it edge: true if it is a leaf, or else edge: false", s.Name)}
		}
	}
	return nil
}

// CheckUplinkMAC fails if the switches may take an uplink's own frames for the fabric's.
func CheckUplinkMAC(mode model.Mode, mac encap.MAC) error {
	if tabled, ok := placeless(mode).(lmac.Tabled); ok && tabled.Addresses().Contains(mac) {
		return fmt.Errorf("the uplink's MAC %s is among the location addresses of mode %s (%s), so it can't reach another such host", mac, mode, tabled.Addresses())
	}
	return nil
}
