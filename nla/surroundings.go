package nla

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/model"
	"weft/nla/internal/outside"
)

// lookUpEvery is how often the servers' names are looked up.
const lookUpEvery = time.Minute

// surroundings are what a guest must not reach through this host.
type surroundings struct {
	// reported is for the other hosts too: the uplinks' subnets and the host's own addresses.
	reported model.Prefixes
	all      model.Prefixes
}

// watchSurroundings follows the host's addresses and the servers', until ctx ends.
func (a *agent) watchSurroundings(ctx context.Context, named map[string][]netip.Addr) {
	ticker := time.NewTicker(inspectEvery)
	defer ticker.Stop()
	for lookedUp := time.Now(); ; {
		if time.Since(lookedUp) >= lookUpEvery || len(named) < len(a.client.Servers()) {
			a.lookUpServers(ctx, named)
			lookedUp = time.Now()
		}
		if a.lookAround(named) {
			a.reconcile()
		}
		select {
		case <-a.underlay[0].AddressesChanged():
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// lookUpServers leaves a name that can't be looked up its last addresses.
func (a *agent) lookUpServers(ctx context.Context, named map[string][]netip.Addr) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for _, server := range a.client.Servers() {
		host, _, _ := net.SplitHostPort(server)
		if addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host); err == nil {
			named[server] = addrs
		}
	}
}

// lookAround reports whether the surroundings have changed.
func (a *agent) lookAround(named map[string][]netip.Addr) bool {
	old := a.surroundings.Load()
	own, err := outside.OwnAddresses()
	if err != nil && old != nil {
		return false
	}
	all := a.uplinkSubnets()
	for _, addr := range own {
		// Temporary IPv6 addresses come and go within their subnet, which is no news.
		if !slices.ContainsFunc(all, func(p netip.Prefix) bool { return p.Contains(addr) }) {
			all = append(all, model.PrefixOf(addr))
		}
	}
	now := surroundings{reported: model.PrefixesOf(all)}
	for _, server := range a.client.Servers() {
		literal, _ := netip.ParseAddrPort(server)
		for _, addr := range append(named[server], literal.Addr()) {
			all = append(all, model.PrefixOf(addr.Unmap()))
		}
	}
	if now.all = model.PrefixesOf(all); old != nil && *old == now {
		return false
	}
	a.surroundings.Store(&now)
	return true
}

func (a *agent) uplinkSubnets() (subnets []netip.Prefix) {
	for _, name := range a.uplinkNames {
		link, err := netlink.LinkByName(name)
		if err != nil {
			continue // the uplink's monitor says so
		}
		addrs, _ := netlink.AddrList(link, netlink.FAMILY_ALL)
		for _, addr := range addrs {
			if p, err := netip.ParsePrefix(addr.IPNet.String()); err == nil && p.Addr().IsGlobalUnicast() {
				subnets = append(subnets, p.Masked())
			}
		}
	}
	return subnets
}
