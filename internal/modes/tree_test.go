package modes

import (
	"strings"
	"testing"

	"weft/fabric"
	"weft/internal/model"
)

func TestLeafWithoutHostsIsNotTakenForARoot(t *testing.T) {
	f := model.Fabric{Mode: model.ModeTorii}
	f.Topology.Switches = []fabric.Switch{{Name: "spine1"}, {Name: "spine2"}, {Name: "leaf1", Role: fabric.RoleEdge}, {Name: "leaf2", Role: fabric.RoleEdge}, {Name: "leaf3"}}
	for _, spine := range f.Topology.Switches[:2] {
		for _, leaf := range f.Topology.Switches[2:] {
			f.Topology.Links = append(f.Topology.Links, fabric.Link{A: fabric.End{Node: leaf.Name, Port: spine.Name}, B: fabric.End{Node: spine.Name, Port: leaf.Name}})
		}
	}
	if _, err := replanTree(model.Fabric{}, f); err == nil || !strings.Contains(err.Error(), `"leaf3"`) || !strings.Contains(err.Error(), "edge: true") {
		t.Errorf("planning gave %v, want the leaf and the remedy", err)
	}
	for _, role := range []fabric.Role{fabric.RoleEdge, fabric.RoleTransit} {
		f.Topology.Switches[4].Role = role
		if _, err := replanTree(model.Fabric{}, f); err != nil {
			t.Errorf("with its role given, planning gave %v", err)
		}
	}
}
