// Package model defines weft's objects, their names, and what makes them valid.
package model

import (
	"fmt"
	"regexp"
	"strings"
)

// Names are paths of labels, in lower case. A label fits in a DNS name.
type (
	// A TenantName is a path such as acme.
	TenantName string
	// A NetworkName is a path such as acme/web.
	NetworkName string
	// A PortName is a path such as acme/web/web1.
	PortName string
	// A RouterName is a path such as acme/main.
	RouterName string
	// A GroupName is the path of a security group, such as acme/web.
	GroupName string
	// A PoolName is one label, and names a pool of public addresses.
	PoolName string
	// A HostName is one label, or several joined by dots.
	HostName string
	// A BridgeName names a device. Unlike the others, it keeps its letter case.
	BridgeName string
)

const (
	maxLabel    = 63
	maxHostName = 253
)

// ParseTenantName checks a tenant's name and folds its letter case.
func ParseTenantName(s string) (TenantName, error) {
	return parsePath[TenantName](s, "tenant", "acme")
}

// ParseNetworkName checks a network's path and folds its letter case.
func ParseNetworkName(s string) (NetworkName, error) {
	return parsePath[NetworkName](s, "network", "acme/web")
}

// ParsePortName checks a port's path and folds its letter case.
func ParsePortName(s string) (PortName, error) {
	return parsePath[PortName](s, "port", "acme/web/web1")
}

// ParseRouterName checks a router's path and folds its letter case.
func ParseRouterName(s string) (RouterName, error) {
	return parsePath[RouterName](s, "router", "acme/main")
}

// ParseGroupName checks a security group's path and folds its letter case.
func ParseGroupName(s string) (GroupName, error) {
	return parsePath[GroupName](s, "security group", "acme/web")
}

// ParsePoolName checks a public pool's name and folds its letter case.
func ParsePoolName(s string) (PoolName, error) {
	return parsePath[PoolName](s, "public pool", "dmz")
}

// Within returns the parser for what the object at a path calls another of its
// tenant: by that one's full path, or by the last part alone.
func Within[Name ~string](object string) func(string) (Name, error) {
	tenant, _, _ := strings.Cut(strings.ToLower(object), "/")
	return func(s string) (Name, error) {
		owner, label, isPath := strings.Cut(s, "/")
		if !isPath {
			label = s
		} else if strings.ToLower(owner) != tenant {
			return "", fmt.Errorf("%.200q is not of tenant %.80s: name one of that tenant's own", s, tenant)
		}
		label, err := ParseLabel(label)
		if err != nil {
			return "", err
		}
		return Name(tenant + "/" + label), nil
	}
}

// ParseHostName checks a host's name and folds its letter case.
func ParseHostName(s string) (HostName, error) {
	if len(s) > maxHostName {
		return "", fmt.Errorf("host name %.80q is longer than %d characters", s, maxHostName)
	}
	for label := range strings.SplitSeq(s, ".") {
		if _, err := ParseLabel(label); err != nil {
			return "", fmt.Errorf("host %q: %w", s, err)
		}
	}
	return HostName(strings.ToLower(s)), nil
}

var weftsOwn = regexp.MustCompile(`^weft-(slow$|split|shape|out$|out-end|vx|b\d)`)

// ParseBridgeName checks that Linux takes a name for a device, and that it is
// none of weft's own. The empty name stands for no bridge.
func ParseBridgeName(s string) (BridgeName, error) {
	name, err := parseDevice(s, "bridge", "br-web")
	return BridgeName(name), err
}

// ParseInterface is [ParseBridgeName] for a device that hosts have already.
func ParseInterface(s string) (string, error) { return parseDevice(s, "device", "bond0.30") }

func parseDevice(s, kind, example string) (string, error) {
	const maxDeviceName = 15
	switch {
	case s == "":
	case len(s) > maxDeviceName:
		return "", fmt.Errorf("%s %.80q is longer than the %d characters that Linux allows", kind, s, maxDeviceName)
	case strings.ContainsFunc(strings.ReplaceAll(s, ".", ""), notInLabel) || strings.Trim(s, "-_.") != s:
		return "", fmt.Errorf("%q is not a %s's name: use letters a to z and digits, with -, _ or . between them", s, kind)
	case s == "all" || s == "default" || s == "lo" || weftsOwn.MatchString(s):
		return "", fmt.Errorf("the name %q is reserved: choose one such as %s", s, example)
	}
	return s, nil
}

// ParseUplinks reads the names of one device or two, with a comma between them.
func ParseUplinks(s string) ([]string, error) {
	names := strings.Split(s, ",")
	for i := range names {
		names[i] = strings.TrimSpace(names[i])
	}
	if len(names) > MaxUplinks || len(names) > 1 && names[0] == names[1] {
		return nil, fmt.Errorf("uplinks %.80q: name one device, or two different ones; for more, make a bond", s)
	}
	return names, nil
}

// LabelLike returns the label that is nearest to any text; "" if there is none.
func LabelLike(text string) string {
	label := strings.Join(strings.FieldsFunc(text, notInLabel), "-")
	return strings.ToLower(strings.Trim(label[:min(len(label), maxLabel)], "-_"))
}

// ParseLabel checks one part of a path and folds its letter case.
func ParseLabel(s string) (string, error) {
	if len(s) > maxLabel {
		return "", fmt.Errorf("name %.80q is longer than %d characters", s, maxLabel)
	}
	if s == "" || strings.ContainsFunc(s, notInLabel) || strings.Trim(s, "-_") != s {
		return "", fmt.Errorf("%q is not a name: use letters a to z and digits, with - or _ between them", s)
	}
	return strings.ToLower(s), nil
}

func notInLabel(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
}

func parsePath[Name ~string](s, kind, example string) (Name, error) {
	if strings.Count(s, "/") != strings.Count(example, "/") {
		return "", fmt.Errorf("%.200q does not name a %s: write it as in %s", s, kind, example)
	}
	for label := range strings.SplitSeq(s, "/") {
		if _, err := ParseLabel(label); err != nil {
			return "", fmt.Errorf("%s %.200q: %w", kind, s, err)
		}
	}
	return Name(strings.ToLower(s)), nil
}

// Tenant returns the tenant that owns the network.
func (n NetworkName) Tenant() TenantName { return TenantName(parent(string(n))) }

// Tenant returns the tenant that owns the router.
func (r RouterName) Tenant() TenantName { return TenantName(parent(string(r))) }

// Tenant returns the tenant that owns the group.
func (g GroupName) Tenant() TenantName { return TenantName(parent(string(g))) }

// Network returns the network that the port is in.
func (p PortName) Network() NetworkName { return NetworkName(parent(string(p))) }

func parent(path string) string { return path[:max(0, strings.LastIndexByte(path, '/'))] }
