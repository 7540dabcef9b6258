package render

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"text/template"

	"weft/internal/rules"
)

// TunnelDevice names the device that a script makes for an anycast address,
// unless the switch has one of that name.
func TunnelDevice(anycast netip.Addr) string { return "weft-" + hex.EncodeToString(anycast.AsSlice()) }

const (
	// Bridge names the bridge that a script sets up.
	Bridge = "weft0"
	// RouteProtocol marks the routes that a script may remove. No daemon has this number.
	RouteProtocol = 87
)

// scriptFuncs has what the scripts call. A name reaches a script only through
// sh, through comment, or in a quoted here-document.
func scriptFuncs(s rules.Switch) template.FuncMap {
	places := map[string]int{}
	for i, p := range s.Ports {
		places[p.Name] = i + 1
	}
	// The shell's positional parameter that has a port's OpenFlow number.
	ofport := func(port string) string { return fmt.Sprintf("${%d}", places[port]) }
	return template.FuncMap{
		"sh":       shellQuote,
		"comment":  strconv.QuoteToASCII,
		"bridge":   func() string { return Bridge },
		"protocol": func() int { return RouteProtocol },
		"tunnel":   TunnelDevice,
		"commas":   func(ids []uint16) string { return strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ",") },
		"ofport":   ofport,
		"isHost":   func(port string) bool { return s.Ports[places[port]-1].Host },
		"add":      func(a, b int) int { return a + b },
		// A group that picks a port with a carrier. The default hash would leave UDP's ports out.
		"spread": func(ports []string) string {
			var group strings.Builder
			fmt.Fprintf(&group, "type=select,selection_method=dp_hash,selection_method_param=%d", s.Matching.HashSeed)
			for _, port := range ports {
				fmt.Fprintf(&group, ",bucket=watch_port:%s,actions=output:%[1]s", ofport(port))
			}
			return group.String()
		},
	}
}

func shellQuote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// checkNames refuses the ports that a format's programs would not take as plain text.
func checkNames(s rules.Switch, f Format) error {
	for _, p := range s.Ports {
		if why := objection(p.Name, f); why != "" {
			return fmt.Errorf("the format %s cannot name the port %.80q of %.80q, because %s: rename it, or use json or a template", f, p.Name, s.Name, why)
		}
	}
	return nil
}

func objection(port string, f Format) string {
	const maxDeviceName = 15
	// Linux forbids the first four in a device's name.
	special := " /:%"
	switch f {
	case Linux:
		special += `#'"\` // ip -batch has no escape for these
	case FRR:
		special += `#'"\|?` // nor has vtysh for the last two
	}
	for _, r := range port {
		if r < ' ' || r > '~' || strings.ContainsRune(special, r) {
			return fmt.Sprintf("it has the character %q", r)
		}
	}
	switch {
	case port == "" || len(port) > maxDeviceName:
		return fmt.Sprintf("a device's name has 1 to %d characters", maxDeviceName)
	case port[0] == '-' || port[0] == '.':
		return fmt.Sprintf("it starts with %q", port[0])
	case port == Bridge || strings.HasPrefix(port, Bridge+"-") || strings.HasPrefix(port, "weft-"):
		return "the script gives such names to devices of its own"
	}
	return ""
}
