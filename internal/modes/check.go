package modes

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"weft/fabric"
	"weft/internal/model"
	"weft/spain"
)

// Check returns what is wrong with a fabric's settings and its topology.
func Check(f model.Fabric) (faults model.Faults) {
	if f.Paths > fabric.MaxPaths {
		faults.Add("", "paths", fmt.Errorf("%d paths are too many: use 1 to %d", f.Paths, fabric.MaxPaths))
	}
	if n := len(f.Anycast); n > fabric.MaxPaths {
		faults.Add("", "anycast", fmt.Errorf("%d addresses are too many: the most is %d", n, fabric.MaxPaths))
		f.Anycast = nil
	}
	for i, a := range f.Anycast {
		field := fmt.Sprintf("anycast[%d]", i)
		switch {
		case !a.IsValid():
		case !routable(a):
			faults.Add("", field, fmt.Errorf("%s cannot be routed to: use a unicast IPv4 address", a))
		case slices.Contains(f.Anycast[:i], a):
			faults.Add("", field, fmt.Errorf("%s is listed twice: remove one", a))
		}
	}
	if f.Mode.NeedsTopology() && len(f.Anycast) > 0 {
		faults.Add("", "anycast", fmt.Errorf("mode %s has no use for it: remove it, or use mode vlb", f.Mode))
	}
	faults.Add("", "anycast-sources", checkPrefix(f.AnycastSources, 32, "198.18.0.0/15"))
	faults.Add("", "prefix", checkPrefix(f.Prefix, spain.MaxPrefixBits, spain.DefaultPrefix.String()))

	if f.Discover && !f.Mode.NeedsTree() {
		faults.Add("", "discover", fmt.Errorf("'weft switch' has no part in mode %s: use mode less, torii or portland, or turn discover off", f.ModeInUse()))
	} else if f.Discover && f.Mode == model.ModeLESS && f.Labels != "" && f.Labels != model.LabelsLESS {
		faults.Add("", "labels", fmt.Errorf("'weft switch' reads no %s labels: use labels less, or turn discover off", f.Labels))
	}
	blank := len(f.Topology.Switches)+len(f.Topology.Links) == 0
	if f.Mode.NeedsTopology() && blank && !f.Discover {
		faults.Add("", "mode", fmt.Errorf("%s needs the topology: list the switches and their links", f.Mode))
	}
	for _, fault := range f.Topology.Check() {
		faults = append(faults, model.Fault{Field: fault.Field, Message: fault.Message})
	}
	if len(faults) == 0 && f.Mode.NeedsTree() && !blank {
		if _, _, err := Located(f); err != nil {
			faults = append(faults, PlanFault(err))
		}
	}
	return faults
}

func routable(a netip.Addr) bool { return a.Is4() && a.IsGlobalUnicast() }

func checkPrefix(p netip.Prefix, longest int, example string) error {
	switch {
	case !p.IsValid():
	case !routable(p.Addr()) || p.Bits() < 8:
		return fmt.Errorf("%s is not a range of unicast IPv4 addresses of /8 or less: use one such as %s", p, example)
	case p.Bits() > longest:
		return fmt.Errorf("%s leaves no room for a port's number: use /%d or shorter", p, longest)
	}
	return nil
}

// CheckMACs returns a fault for each switch that the mode addresses, but that has
// no MAC. Planning and drawing do without them.
func CheckMACs(f model.Fabric) (faults model.Faults) {
	if f.Mode != model.ModeSPAIN {
		return nil
	}
	lacking := map[string]bool{}
	for _, s := range f.Topology.Edges() {
		lacking[s.Name] = s.MAC.IsZero()
	}
	for i, s := range f.Topology.Switches {
		if lacking[s.Name] {
			faults.Add("", fmt.Sprintf("switches[%d].mac", i),
				fmt.Errorf(`edge switch %.80q has no MAC: add the one at which it routes, as in mac: "02:00:00:00:01:01", or if it has no hosts, edge: false`, s.Name))
		}
	}
	return faults
}

// PlanFault returns the error of [MakePlan] or [Replan] as a fault of the setting to change.
func PlanFault(err error) model.Fault {
	if fault, ok := errors.AsType[fabric.Fault](err); ok {
		return model.Fault{Field: fault.Field, Message: fault.Message}
	}
	if errors.Is(err, spain.ErrTooFewVLANs) {
		return model.Fault{Field: "vlans", Message: err.Error()}
	}
	return model.Fault{Field: "switches", Message: err.Error()}
}
