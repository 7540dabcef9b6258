// Package modes turns a cluster's settings into the fabric that they name.
package modes

import (
	"context"

	"weft/fabric"
	"weft/internal/model"
	"weft/lmac"
	"weft/spain"
	"weft/vlb"
)

// For returns the fabric of a cluster. A plan that cannot be read leaves the
// hosts with the paths that their own packets take.
func For(f model.Fabric) fabric.Fabric {
	if f.Mode == model.ModeSPAIN {
		plan, _ := StoredPlan(f)
		return spain.Fabric{Plan: plan, Prefix: f.Prefix}
	}
	if f.Mode.NeedsTree() {
		_, located, _ := Located(f)
		return located
	}
	return vlb.Fabric{PathCount: f.Paths, Anycast: f.Anycast, Sources: f.AnycastSources}
}

// Overhead is that of [For], without the cost of reading a plan.
func Overhead(f model.Fabric) int {
	if f.Mode == model.ModeLESS && f.Discover {
		return lmac.ReroutingOverhead // so that no MTU depends on what has been discovered so far
	}
	if f.Mode == model.ModeLESS {
		return lmac.LESSOverhead(f.Labels.Format(), lmac.EncodedLevels(f.Plan))
	}
	f.Plan, f.Topology = "", fabric.Topology{}
	return For(f).Overhead()
}

// Paths returns the most paths that a pair has.
func Paths(f model.Fabric) int {
	switch {
	case f.Mode == model.ModePortLand:
		return 1
	case f.Paths != 0:
		return f.Paths
	case f.Mode == model.ModeSPAIN:
		return spain.DefaultPaths
	}
	return fabric.MaxPaths
}

// StoredPlan returns the plan that a fabric in mode spain comes with.
func StoredPlan(f model.Fabric) (*spain.Plan, error) { return spain.Decode(f.Topology, []byte(f.Plan)) }

// Replan returns the plan for a fabric whose mode needs a topology. It keeps what it can of an old fabric's.
func Replan(ctx context.Context, old, want model.Fabric) (string, error) {
	if want.Mode.NeedsTree() {
		return replanTree(old, want)
	}
	previous, _ := StoredPlan(old) // nil in another mode
	plan, err := MakePlan(ctx, want, previous, nil)
	if err != nil {
		return "", err
	}
	return string(plan.Encode()), nil
}

// MakePlan plans a fabric's topology for mode spain. The last two arguments may be nil.
func MakePlan(ctx context.Context, f model.Fabric, previous *spain.Plan, progress func(float64)) (*spain.Plan, error) {
	return spain.Make(ctx, f.Topology, spain.Options{
		Paths: f.Paths, FirstVLAN: f.VLANs.First, LastVLAN: f.VLANs.Last, Previous: previous, Progress: progress,
	})
}
