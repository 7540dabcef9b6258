package cli

import (
	"context"
	"errors"
	"slices"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/switchd/registry"
)

var (
	errUndiscovered = errors.New("no switch has been discovered yet: run 'weft switch' on each, and see 'weft get switches'")
	errSelfMade     = errors.New("a discovered fabric needs no configuration: run 'weft switch --join TOKEN' on each switch, with a token from 'weft token create --role switch'")
)

// needSwitches fails for a fabric that has none.
func needSwitches(f model.Fabric) error {
	switch {
	case len(f.Topology.Switches) > 0:
		return nil
	case f.Discover:
		return errUndiscovered
	}
	return errNoTopology
}

// checkSwitches compares the switches' reports with a topology.
func checkSwitches(ctx context.Context, t fabric.Topology) ([]cableRow, error) {
	resp, err := askSwitches(ctx, "")
	if err != nil {
		return nil, err
	}
	var rows []cableRow
	if misfit := resp.GetMisfit(); misfit != "" {
		rows = append(rows, cableRow{Verdict: "misfit", Reason: "the switches' reports make no tree, so the record stays as it was: " + misfit})
	}
	views := registry.Views{}
	for _, s := range resp.GetSwitches() {
		if s.GetOnline() {
			views[s.GetName()], _ = s.GetView().Model() // the server has checked it
		} else if _, listed := t.Switch(s.GetName()); !listed {
			t.Switches = append(slices.Clip(t.Switches), fabric.Switch{Name: s.GetName()})
		}
	}
	for _, f := range registry.Check(t, views) {
		rows = append(rows, cableRow{Place: f.At.String(), Verdict: string(f.Verdict), Reason: f.Reason})
	}
	return rows, nil
}

// checkSwitchesIfAny is checkSwitches for a file's topology, if the cluster's fabric is discovered.
func checkSwitchesIfAny(ctx context.Context, t fabric.Topology) ([]cableRow, error) {
	if cluster, err := clusterFabric(ctx); err != nil || !cluster.Discover {
		return nil, err
	}
	return checkSwitches(ctx, t)
}

// withHosts adds a link for each uplink of the cluster's hosts, which a discovered topology leaves to LLDP.
func withHosts(ctx context.Context, t fabric.Topology) (fabric.Topology, error) {
	hosts, err := listHosts(ctx, "")
	for _, h := range hosts {
		if _, clash := t.Switch(h.GetName()); clash {
			continue
		}
		for _, place := range h.GetPlaces() {
			if place != "" {
				t.Links = append(t.Links, fabric.Link{A: fabric.ParseEnd(place), B: fabric.End{Node: h.GetName()}})
			}
		}
	}
	return t, err
}
