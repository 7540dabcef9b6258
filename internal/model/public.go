package model

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// MaxPools is how many public pools a cluster has.
const MaxPools = 256

// A PublicPool has addresses that the world outside routes to the hosts.
type PublicPool struct {
	Name PoolName
	// Subnets have a Gateway only if that is the way out for their addresses.
	Subnets []Subnet
	// Interface is where hosts announce the addresses by ARP and neighbour
	// discovery. Without one, they are only routes in the host's kernel.
	Interface string
}

// Equal compares everything.
func (p PublicPool) Equal(q PublicPool) bool {
	return p.Name == q.Name && slices.EqualFunc(p.Subnets, q.Subnets, Subnet.Equal) && p.Interface == q.Interface
}

// Contains reports whether an address is in one of the pool's subnets.
func (p PublicPool) Contains(a netip.Addr) bool {
	return slices.ContainsFunc(p.Subnets, func(s Subnet) bool { return s.CIDR.Contains(a) })
}

// CheckAddr checks that a port may have an address that the pool contains.
func (p PublicPool) CheckAddr(a netip.Addr) error {
	for _, s := range p.Subnets {
		if a == s.Gateway {
			return fmt.Errorf("%s is a gateway of public pool %s: use another address", a, p.Name)
		}
		if s.CIDR.Contains(a) {
			if err := s.checkUsable(a); err != nil {
				return err
			}
		}
	}
	return nil
}

// Allocatable is [Subnet.Allocatable] for one of the pool's subnets. On a real
// segment the first address is most often a router's, so that is left out
// unless the subnet says more.
func (p PublicPool) Allocatable(s Subnet) Pool {
	r := s.Allocatable()
	if p.Interface != "" && !s.Gateway.IsValid() && s.Pool == (Pool{}) && !s.tooSmall() {
		r.First = r.First.Next()
	}
	return r
}

// Check returns what is wrong with the pool, taken alone.
func (p PublicPool) Check() (faults Faults) {
	name := string(p.Name)
	if len(p.Subnets) > MaxSubnets {
		faults.Add(name, "subnets", errTooLong(len(p.Subnets), MaxSubnets))
		return faults.Of(KindPool)
	}
	for i, s := range p.Subnets {
		if !s.CIDR.IsValid() {
			continue
		}
		at := Item("subnets", i)
		faults.Add(name, at+".cidr", s.checkCIDR("pool", p.Subnets[:i]))
		faults.Add(name, at+".gateway", s.checkGateway())
		faults.Add(name, at+".pool", s.checkPool())
		if len(s.DNS) > 0 {
			faults.Add(name, at+".dns", errors.New("a public pool has no use for it: remove it"))
		}
	}
	return faults.Of(KindPool)
}

// A PublicWish is what a request asks for as a port's public address: that
// very address, or one of each family from a pool.
type PublicWish struct {
	Addr netip.Addr
	Pool PoolName
}

// ParsePublicWish reads an address, or a pool's name.
func ParsePublicWish(s string) (w PublicWish, err error) {
	if s == "" || strings.ContainsAny(s, ".:") {
		w.Addr, err = ParseAddr(s)
	} else {
		w.Pool, err = ParsePoolName(s)
	}
	return w, err
}

func (w PublicWish) String() string {
	if w.Addr.IsValid() {
		return w.Addr.String()
	}
	return string(w.Pool)
}
