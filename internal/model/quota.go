package model

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// A Resource is what a tenant's quota can limit.
type Resource int

// The resources.
const (
	ResourcePorts Resource = iota
	ResourceNetworks
	ResourceRouters
	ResourceGroups
	ResourceRules
	ResourcePublicIPs

	// Resources is their number, to range over.
	Resources
)

// String returns the resource's key in the file.
func (r Resource) String() string {
	return [Resources]string{"ports", "networks", "routers", "security-groups", "rules", "public-ips"}[r]
}

// Usage is how much a tenant has of each resource.
type Usage [Resources]int

// A Quota has a tenant's limit for each resource.
type Quota [Resources]Limit

// A Limit is the most that a tenant may have of something. The zero Limit is none.
type Limit struct {
	Most uint32
	Set  bool
}

// ParseLimit reads a decimal number, or "none" or "" for no limit.
func ParseLimit(s string) (Limit, error) {
	if s == "" || strings.EqualFold(s, "none") {
		return Limit{}, nil
	}
	n, err := strconv.ParseUint(s, 10, 32)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return Limit{}, fmt.Errorf("%.80q is too large: the most is %d", s, uint32(math.MaxUint32))
	case err != nil:
		return Limit{}, fmt.Errorf("%.80q is not a limit: write a whole number with digits alone, or none", s)
	}
	return Limit{Most: uint32(n), Set: true}, nil
}

// String returns "" for no limit.
func (l Limit) String() string {
	if !l.Set {
		return ""
	}
	return strconv.FormatUint(uint64(l.Most), 10)
}

// Allows reports whether a tenant may go from one amount to another. One that
// is above its limit may stay there, or shrink.
func (l Limit) Allows(from, to int) bool { return !l.Set || to <= max(from, int(l.Most)) }
