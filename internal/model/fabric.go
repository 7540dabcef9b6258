package model

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"weft/encap"
	"weft/fabric"
)

// Fabric holds the cluster's settings for the network between the hosts. A zero
// field stands for its default. Nothing changes its slices once it is shared.
type Fabric struct {
	VXLANPort uint16
	Mode      Mode
	Paths     int
	// Underlay has further prefixes that no guest may reach.
	Underlay []netip.Prefix

	// For ModeVLB.
	Anycast        []netip.Addr
	AnycastSources netip.Prefix

	// For ModeSPAIN.
	VLANs  VLANRange
	Prefix netip.Prefix

	// For ModeLESS.
	Labels Labels

	// Discover says that the switches run `weft switch`, and that the topology
	// and the plan are the server's record of what those have reported.
	Discover bool

	Topology fabric.Topology
	// Plan is what the server worked out from the rest, as the mode encodes it.
	Plan string
}

// TunnelPort returns the UDP port of the tunnels.
func (f Fabric) TunnelPort() uint16 { return cmp.Or(f.VXLANPort, encap.DefaultPort) }

// ModeInUse returns the mode, or its default.
func (f Fabric) ModeInUse() Mode { return cmp.Or(f.Mode, ModeVLB) }

// Replicates reports whether the switches copy guests' multicast.
func (f Fabric) Replicates() bool { return f.Discover && f.Mode == ModePortLand }

// LabelsInUse returns the kind of labels, or its default.
func (f Fabric) LabelsInUse() Labels {
	if f.Discover && f.Mode == ModeLESS {
		return LabelsLESS
	}
	return cmp.Or(f.Labels, LabelsVLAN)
}

// Equal compares everything, the plan included. If one is a copy of the other,
// the size of the topology costs nothing.
func (f Fabric) Equal(g Fabric) bool {
	return f.VXLANPort == g.VXLANPort && f.Mode == g.Mode && f.Paths == g.Paths && slices.Equal(f.Underlay, g.Underlay) &&
		slices.Equal(f.Anycast, g.Anycast) && f.AnycastSources == g.AnycastSources &&
		f.VLANs == g.VLANs && f.Prefix == g.Prefix && f.Labels == g.Labels && f.Discover == g.Discover &&
		f.Topology.Equal(g.Topology) && f.Plan == g.Plan
}

// MaxUnderlay is how many prefixes [Fabric.Underlay] holds.
const MaxUnderlay = 256

// CheckUnderlay returns what is wrong with the list of prefixes.
func (f Fabric) CheckUnderlay() Faults {
	return checkList("", "underlay", f.Underlay, MaxUnderlay, nil)
}

// A Mode names a kind of fabric.
type Mode string

// The modes.
const (
	ModeVLB      Mode = "vlb"
	ModeSPAIN    Mode = "spain"
	ModeLESS     Mode = "less"
	ModeTorii    Mode = "torii"
	ModePortLand Mode = "portland"
)

// Modes lists the modes.
var Modes = []Mode{ModeVLB, ModeSPAIN, ModeLESS, ModeTorii, ModePortLand}

// ParseMode reads a mode in either letter case.
func ParseMode(s string) (Mode, error) {
	if m := Mode(strings.ToLower(s)); slices.Contains(Modes, m) {
		return m, nil
	}
	return "", fmt.Errorf("%.80q is not a mode that this release has: use vlb, spain, less, torii or portland", s)
}

// NeedsTree reports whether the mode's addresses say where in a tree a host is.
func (m Mode) NeedsTree() bool { return m == ModeLESS || m == ModeTorii || m == ModePortLand }

// NeedsTopology reports whether the mode must know the switches, and each host's port.
func (m Mode) NeedsTopology() bool { return m == ModeSPAIN || m.NeedsTree() }

// Labels names the way in which a frame carries its route.
type Labels string

// The kinds of labels.
const (
	LabelsVLAN Labels = "vlan"
	LabelsMPLS Labels = "mpls"
	LabelsLESS Labels = "less"
)

// ParseLabels reads a kind of labels in either letter case.
func ParseLabels(s string) (Labels, error) {
	switch l := Labels(strings.ToLower(s)); l {
	case LabelsVLAN, LabelsMPLS, LabelsLESS:
		return l, nil
	}
	return "", fmt.Errorf("%.80q is not a kind of labels: use vlan, mpls or less", s)
}

// Format returns how the labels stand in a frame.
func (l Labels) Format() encap.LabelFormat {
	switch l {
	case LabelsMPLS:
		return encap.LabelsMPLS
	case LabelsLESS:
		return encap.LabelsLESS
	}
	return encap.LabelsVLAN
}

// A VLANRange is the VLAN ids from First to Last.
type VLANRange struct {
	First, Last uint16
}

// ParseVLANRange reads a range such as 100-199, or a single id.
func ParseVLANRange(s string) (VLANRange, error) {
	const maxID = 4094
	first, last, ok := parseRange(s)
	if !ok || first < 1 || last > maxID {
		return VLANRange{}, fmt.Errorf("%.80q is not a range of VLAN ids: write it as in 100-199, within 1-%d", s, maxID)
	}
	return VLANRange{First: first, Last: last}, nil
}

// parseRange reads two numbers, from low to high, or one that is both.
func parseRange(s string) (first, last uint16, ok bool) {
	from, to, isRange := strings.Cut(s, "-")
	if !isRange {
		to = from
	}
	low, errLow := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	high, errHigh := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	return uint16(low), uint16(high), errLow == nil && errHigh == nil && low <= high
}

// String returns nothing for the zero range.
func (r VLANRange) String() string {
	if r == (VLANRange{}) {
		return ""
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// A Neighbour is what a switch says of itself by LLDP (IEEE 802.1AB). The zero
// Neighbour stands for nothing heard.
type Neighbour struct {
	Chassis encap.MAC // zero unless the chassis ID is a MAC
	System  string    // the switch's name
	Port    string
}

// Clean returns what can be stored and shown of a neighbour, whose texts may
// have been any bytes.
func (n Neighbour) Clean() Neighbour {
	clean := func(s string) string {
		const maxText = 255 // what LLDP allows
		s = strings.ToValidUTF8(s[:min(len(s), maxText)], "")
		return strings.TrimSpace(strings.Map(func(r rune) rune {
			if !strconv.IsPrint(r) {
				return -1
			}
			return r
		}, s))
	}
	return Neighbour{Chassis: n.Chassis, System: clean(n.System), Port: clean(n.Port)}
}
