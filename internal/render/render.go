// Package render writes one switch's rules in a form that the switch takes: a
// shell script for Open vSwitch, FRR or plain Linux; JSON; or whatever a user's
// template makes of them. It does no I/O.
package render

import (
	"bytes"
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

// Check fails if the format can't express a mode.
func (f Format) Check(mode model.Mode) error {
	switch {
	case f == OVS && mode == model.ModeVLB:
		return fmt.Errorf("%s cannot express the mode %s, whose switches route: use frr or linux", f, mode)
	case f == FRR && mode == model.ModeSPAIN:
		return fmt.Errorf("%s cannot express the mode %s, whose switches bridge VLANs: use ovs or linux", f, mode)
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
	if err := f.Check(s.Mode); err != nil {
		return nil, err
	}
	if err := checkNames(s, f); err != nil {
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
	err = t.ExecuteTemplate(&script, fmt.Sprintf("%s-%s.tmpl", s.Mode, f), s)
	return script.Bytes(), err
}

func hasSubnets(s rules.Switch) bool {
	return slices.ContainsFunc(s.Ports, func(p rules.Port) bool { return p.Host && p.Address.IsValid() }) ||
		slices.ContainsFunc(s.Routing.Routes, func(r rules.Route) bool { return !r.Prefix.IsSingleIP() })
}
