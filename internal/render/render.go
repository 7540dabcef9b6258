// Package render writes one switch's rules in a form that the switch takes: a
// shell script for Open vSwitch, FRR or plain Linux; JSON; or whatever a user's
// template makes of them. It does no I/O.
package render

import (
	"bytes"
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"text/template"

	"weft/internal/model"
	"weft/internal/rules"
)

// A Format is a way to write a switch's rules.
type Format string

// The formats. All but JSON are shell scripts, to be run on the switch as root.
const (
	OVS   Format = "ovs"
	FRR   Format = "frr"
	Linux Format = "linux"
	JSON  Format = "json"
)

// ParseFormat reads a format's name in either letter case.
func ParseFormat(s string) (Format, error) {
	if f := Format(strings.ToLower(s)); slices.Contains([]Format{OVS, FRR, Linux, JSON}, f) {
		return f, nil
	}
	return "", fmt.Errorf("%.80q is not a format: use ovs, frr, linux or json", s)
}

// Check fails if the format can't express a mode, with its kind of labels.
func (f Format) Check(mode model.Mode, labels model.Labels) error {
	cannot := func(why string) error { return fmt.Errorf("%s cannot express the mode %s%s", f, mode, why) }
	switch {
	case f == JSON:
	case f == OVS && mode == model.ModeVLB:
		return cannot(", whose switches route: use frr or linux")
	case f == FRR && mode == model.ModeSPAIN:
		return cannot(", whose switches bridge VLANs: use ovs or linux")
	case f != OVS && (mode == model.ModeTorii || mode == model.ModePortLand):
		return cannot(", whose switches match parts of a MAC: use ovs")
	case mode != model.ModeLESS:
	case labels == model.LabelsLESS:
		return cannot(" with labels: less, which only a programmable switch can shift: use labels: vlan or mpls, or json or a template")
	case f == FRR:
		return cannot(", whose switches take labels off: use ovs, or linux with labels: mpls")
	case f == Linux && labels != model.LabelsMPLS:
		return cannot(" with labels: vlan: use ovs, or labels: mpls")
	}
	return nil
}

// CheckDepth fails if the format's switches can't take routes of so many labels.
func (f Format) CheckDepth(labels model.Labels, depth int) error {
	const ovsLabels = 3
	if f == OVS && labels == model.LabelsMPLS && depth > ovsLabels {
		return fmt.Errorf("%s cannot express routes of %d MPLS labels, since Open vSwitch drops a frame with more than %d: use labels: vlan, or linux", f, depth, ovsLabels)
	}
	return nil
}

//go:embed scripts
var scripts embed.FS

// Render returns a switch's configuration.
func Render(s rules.Switch, f Format) ([]byte, error) {
	if f == JSON {
		data, err := json.MarshalIndent(s, "", "  ")
		return append(data, '\n'), err
	}
	kind, popping := string(s.Mode), rules.Popping{}
	if s.Popping != nil {
		kind, popping = "popping", *s.Popping
	} else if s.Matching != nil {
		kind = "matching"
	}
	if err := cmp.Or(f.Check(s.Mode, popping.Labels), f.CheckDepth(popping.Labels, popping.Depth), checkNames(s, f)); err != nil {
		return nil, err
	}
	if f == Linux && s.Routing != nil && !hasSubnets(s) {
		return nil, fmt.Errorf("static routes need the hosts' subnets: give each with --gateway, as in --gateway leaf1:swp1=192.0.2.1/24, or use the format %s", FRR)
	}
	t, err := template.New("").Funcs(scriptFuncs(s)).ParseFS(scripts, "scripts/*")
	if err != nil {
		return nil, err
	}
	var script bytes.Buffer
	err = t.ExecuteTemplate(&script, fmt.Sprintf("%s-%s.tmpl", kind, f), s)
	return script.Bytes(), err
}

func hasSubnets(s rules.Switch) bool {
	return slices.ContainsFunc(s.Ports, func(p rules.Port) bool { return p.Host && p.Address.IsValid() }) ||
		slices.ContainsFunc(s.Routing.Routes, func(r rules.Route) bool { return !r.Prefix.IsSingleIP() })
}
