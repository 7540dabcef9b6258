package plan

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// A Maker makes the plans of one request. It remembers the fabric's paths, which
// can take long to find, so that those may be found before any lock is taken.
type Maker struct {
	// Progress, if set, is told now and then how many of a request's ports are planned.
	Progress func(done, total int)

	last *replanning
}

type replanning struct {
	old, want model.Fabric
	plan      string
	err       error
}

// Prepare finds the paths for a fabric, which may be nil, unless it would be refused.
func (m *Maker) Prepare(ctx context.Context, s *state.State, f *rpc.Fabric) {
	if f != nil {
		p := &planner{old: s}
		p.readFabric(ctx, m, f) // Make reports the faults
	}
}

// Make is the function [Make], with what Prepare has found if that still holds.
func (m *Maker) Make(ctx context.Context, s *state.State, req *rpc.ApplyRequest) (Plan, error) {
	p := newPlanner(s, req)
	p.progress = progress{report: m.Progress, total: len(req.GetConfig().GetPorts())}
	if f := req.GetConfig().GetFabric(); f != nil {
		p.readFabric(ctx, m, f)
	}
	if err := ctx.Err(); err != nil {
		return Plan{}, err
	}
	return p.decide(req)
}

func (m *Maker) replan(ctx context.Context, old, want model.Fabric) (string, error) {
	if m.last == nil || !m.last.old.Equal(old) || !m.last.want.Equal(want) {
		plan, err := modes.Replan(ctx, old, want)
		m.last = &replanning{old, want, plan, err}
	}
	return m.last.plan, m.last.err
}

func (p *planner) readFabric(ctx context.Context, maker *Maker, m *rpc.Fabric) {
	want, faults := m.Model()
	want.Plan = "" // that is the server's to say
	if want.Discover {
		want.Topology = fabric.Topology{} // and so is this; an export has it, and may be old
	}
	misspelled := len(faults) > 0
	if faults = slices.Concat(faults, modes.Check(want), want.CheckUnderlay()); !misspelled {
		faults = slices.Concat(faults, modes.CheckMACs(want), p.checkPrefix(want))
	}
	if want.Discover && p.old.Fabric.Discover {
		want.Topology, want.Plan = p.old.Fabric.Topology, p.old.Fabric.Plan
	}
	if len(faults) == 0 && want.Mode.NeedsTopology() && !want.Discover {
		var err error
		if want.Plan, err = maker.replan(ctx, p.old.Fabric, want); err != nil {
			faults = append(faults, modes.PlanFault(err))
		}
	}
	if !misspelled {
		faults = append(faults, p.checkIdle(want)...)
	}
	if len(faults) == 0 {
		if size := proto.Size(rpc.FromFabric(want)); size > MaxWriteBytes {
			faults.Add("", "links", fmt.Errorf("the topology and its plan take %d KiB, but the store holds %d: lower paths, shorten names, or leave the hosts' links to LLDP", size>>10, MaxWriteBytes>>10))
		}
	}
	p.wantFabric, p.faults = want, append(p.faults, faults...)
}

// disruptive returns the setting, if any, that hosts cannot change one by one and still understand each other.
func disruptive(old, want model.Fabric) (field, from, to string) {
	if old.Equal(want) {
		return "", "", ""
	}
	if old.ModeInUse() != want.ModeInUse() {
		return "mode", string(old.ModeInUse()), string(want.ModeInUse())
	}
	if old.Discover != want.Discover {
		return "discover", fmt.Sprint(old.Discover), fmt.Sprint(want.Discover)
	}
	if a, b := Inbound(old), Inbound(want); a != b {
		return "prefix", a.String(), b.String()
	}
	// With none of the old addresses left, every path would wait for the switches.
	if len(want.Anycast) > 0 && !slices.ContainsFunc(want.Anycast, func(a netip.Addr) bool { return slices.Contains(old.Anycast, a) }) {
		return "anycast", fmt.Sprint(old.Anycast), fmt.Sprint(want.Anycast)
	}
	if a, b := old.LabelsInUse(), want.LabelsInUse(); want.Mode == model.ModeLESS && a != b {
		return "labels", string(a), string(b)
	}
	// Likewise with none of the old roots, as when a level is added on top.
	if a, b := roots(old), roots(want); a != nil && b != nil && !slices.ContainsFunc(b, func(name string) bool { return slices.Contains(a, name) }) {
		return "switches", "the roots " + model.Enumerate(a), model.Enumerate(b)
	}
	if want.Mode != model.ModeSPAIN {
		return "", "", ""
	}
	if a, b := firstVLAN(old), firstVLAN(want); a != b && a != 0 && b != 0 {
		return "vlans", fmt.Sprint("untagged VLAN ", a), fmt.Sprint(b)
	}
	for _, edge := range old.Topology.Edges() {
		if s, _ := want.Topology.Switch(edge.Name); !s.MAC.IsZero() && s.MAC != edge.MAC {
			return "switches", fmt.Sprintf("MAC %s of %.80q", edge.MAC, edge.Name), s.MAC.String()
		}
	}
	return "", "", ""
}

// roots names the switches that the paths of mode torii are tied to; none if there is no such plan.
func roots(f model.Fabric) (names []string) {
	if f.Mode != model.ModeTorii || f.Plan == "" {
		return nil
	}
	if tree, err := modes.Tree(f); err == nil {
		for _, s := range tree.Switches {
			if s.Root != 0 {
				names = append(names, s.Name)
			}
		}
	}
	return names
}

// firstVLAN returns the VLAN that reaches everything; 0 if there is no plan.
func firstVLAN(f model.Fabric) uint16 {
	if plan, err := modes.StoredPlan(f); err == nil {
		return plan.VLANs[0].ID
	}
	return 0
}

// Inbound returns the addresses that the fabric itself sends to, which no host may have.
func Inbound(f model.Fabric) netip.Prefix {
	return modes.For(model.Fabric{Mode: f.Mode, Prefix: f.Prefix}).Inbound().Prefix
}

func (p *planner) checkIdle(want model.Fabric) (faults model.Faults) {
	field, from, to := disruptive(p.old.Fabric, want)
	if field == "" {
		return nil
	}
	if bound := slices.Collect(p.old.Bound()); len(bound) > 0 {
		setUp := "set the switches up with 'weft fabric config', "
		if want.Discover {
			setUp = "run 'weft switch' on the switches, "
		}
		faults.Add("", field, fmt.Errorf("cannot change from %s to %s while guests are attached, on %s: "+
			"stop the guests or run 'weft port detach' (for a dead host, 'weft port release'), make this change, "+
			"%sand start the guests again", from, to, model.Enumerate(bound), setUp))
	}
	return faults
}

// checkPrefix keeps the edge switches' routes from capturing a host's own packets.
func (p *planner) checkPrefix(want model.Fabric) (faults model.Faults) {
	prefix := Inbound(want)
	for h := range p.old.Hosts("") {
		if i := slices.IndexFunc(h.Addresses(), prefix.Contains); i >= 0 {
			faults.Add("", "prefix", fmt.Errorf("%s holds the address %s of host %s: set a prefix that is not in use", prefix, h.Addresses()[i], h.Name))
			break
		}
	}
	return faults
}

// checkMTUs refuses a larger header if networks would no longer fit the hosts' uplinks.
func (p *planner) checkMTUs() {
	before, after := modes.Overhead(p.old.Fabric), modes.Overhead(p.wantFabric)
	if after <= before {
		return
	}
	host := narrowest(p.old)
	var names []model.NetworkName
	largest := 0
	for n := range p.old.Networks("") {
		if n.MTU+before <= host.MTU && host.MTU < n.MTU+after && !p.drops(n.Name) {
			names, largest = append(names, n.Name), max(largest, n.MTU)
		}
	}
	if names != nil {
		p.faults.Add("", enlarging(p.old.Fabric, p.wantFabric), fmt.Errorf("it adds %d bytes to each packet, and then the MTU of %s no longer fits the uplink of host %s, which has %d: "+
			"raise every uplink's MTU to %d, or make those networks anew with mtu: %d", after-before, model.Enumerate(names), host.Name, host.MTU, largest+after, host.MTU-after))
	}
}

// enlarging returns the setting that makes a fabric's header larger than it was.
func enlarging(old, want model.Fabric) string {
	switch {
	case len(want.Anycast) > 0:
		return "anycast"
	case old.ModeInUse() != want.ModeInUse():
		return "mode"
	case old.Discover != want.Discover:
		return "discover"
	case old.LabelsInUse() != want.LabelsInUse():
		return "labels"
	}
	return "switches"
}

// narrowest returns the host with the smallest MTU; zero if none has reported one.
func narrowest(s *state.State) (least model.Host) {
	for h := range s.Hosts("") {
		if h.MTU != 0 && (least.MTU == 0 || h.MTU < least.MTU) {
			least = h
		}
	}
	return least
}

// findDefaultMTU returns the most that every host carries.
func (p *planner) findDefaultMTU() int {
	const ethernetMTU = 1500
	return min(max(cmp.Or(narrowest(p.old).MTU, ethernetMTU)-modes.Overhead(p.wantFabric), model.MinMTU), model.MaxMTU)
}

func fabricChanges(old, want model.Fabric) []*rpc.FieldChange {
	if old.Equal(want) {
		return nil
	}
	from, to := rpc.FromFabric(old), rpc.FromFabric(want)
	return []*rpc.FieldChange{
		{Field: "mode", Old: from.GetMode(), New: to.GetMode()},
		{Field: "discover", Old: textIf(old.Discover, "true"), New: textIf(want.Discover, "true")},
		{Field: "vxlan-port", Old: numberText(int(old.VXLANPort)), New: numberText(int(want.VXLANPort))},
		{Field: "paths", Old: numberText(old.Paths), New: numberText(want.Paths)},
		{Field: "anycast", Old: strings.Join(from.GetAnycast(), ", "), New: strings.Join(to.GetAnycast(), ", ")},
		{Field: "anycast-sources", Old: from.GetAnycastSources(), New: to.GetAnycastSources()},
		{Field: "vlans", Old: from.GetVlans(), New: to.GetVlans()},
		{Field: "prefix", Old: from.GetPrefix(), New: to.GetPrefix()},
		{Field: "labels", Old: from.GetLabels(), New: to.GetLabels()},
		wordsChange("underlay", old.Underlay, want.Underlay),
		listChange("switches", old.Topology.Switches, want.Topology.Switches, switchText),
		listChange("links", old.Topology.Links, want.Topology.Links, fabric.Link.String),
	}
}

func switchText(s fabric.Switch) string {
	return s.Name + textIf(!s.MAC.IsZero(), " mac "+s.MAC.String()) +
		textIf(s.Role != fabric.RoleAuto, fmt.Sprint(" edge ", s.Role == fabric.RoleEdge)) +
		textIf(len(s.HostPorts) > 0, " host-ports "+strings.Join(s.HostPorts, ","))
}
