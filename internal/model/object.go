package model

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"weft/encap"
)

// The limits of a cluster.
const (
	MaxHosts     = 4096
	MaxTenants   = 100_000
	MaxPorts     = 1_000_000
	MaxHostPorts = 1024
	MaxUplinks   = 2
	MaxBridges   = 4096
	// MaxHostSegments is how many networks may name one host in [Physical].
	MaxHostSegments = 256
	// MaxGuarded is how many prefixes [Host.Guarded] holds.
	MaxGuarded = 64
)

// DefaultBroadcastLimit is how many frames a second a port may broadcast or
// multicast, unless its network says otherwise.
const DefaultBroadcastLimit = 1000

// DefaultAutoPortTTL is how long an automatic port outlasts its guest.
const DefaultAutoPortTTL = 30 * 24 * time.Hour

// A Tenant owns networks, routers and security groups.
type Tenant struct {
	Name  TenantName
	DSCP  uint8 // of the outer header of its frames
	Quota Quota
}

// A Network is one Ethernet segment of a tenant.
type Network struct {
	Name           NetworkName
	VNI            encap.VNI
	MTU            int
	Subnets        []Subnet
	SourceCheck    SourceCheck
	BroadcastLimit int // 0 for DefaultBroadcastLimit
	Bridge         BridgeName
	// DeclaredOnly is "auto-ports: false".
	DeclaredOnly bool
	// NoDHCP is "dhcp: false", which also turns router advertisements off.
	NoDHCP bool
	// DHCPRelay has the tenant's own servers, which answer in weft's place for their address family.
	DHCPRelay []netip.Addr
	// SecurityGroups are those of the ports that name none.
	SecurityGroups []GroupName
	Physical       Physical
}

// Physical joins a network to a real segment, through one host at a time.
type Physical struct {
	Interface string     // empty if there is no such segment
	Hosts     []HostName // the preferred one first
}

// Managed reports whether weft allocates and enforces the network's addresses.
func (n Network) Managed() bool { return len(n.Subnets) > 0 }

// A Subnet is a range of a managed network's addresses.
type Subnet struct {
	CIDR    netip.Prefix
	Gateway netip.Addr   // zero for the subnet's first address
	Pool    Pool         // zero for the whole subnet
	DNS     []netip.Addr // none for the gateway
}

// A Pool is the range, both ends included, from which addresses are allocated.
type Pool struct {
	First, Last netip.Addr
}

// A Port is a guest's place in a network.
type Port struct {
	Name        PortName
	MAC         encap.MAC
	IPs         []netip.Addr // IPv4 first
	SourceCheck SourceCheck
	Binding     Binding
	Automatic   bool // a host made it, for a guest on a bridge

	SecurityGroups []GroupName
	// AllowedAddresses are shared with other ports, and follow whichever guest announces them.
	AllowedAddresses []netip.Addr
	// PublicIPs map onto IPs one to one, in order within each family.
	PublicIPs []netip.Addr
	RateLimit RateLimit
	// Multicast has the groups that its guest has joined, as its host last
	// reported, in order. [AllMulticast] alone stands for every group.
	Multicast []netip.Addr
	// Numbers has the port's number on each of its last hosts, the latest first.
	// Only fabrics that rewrite MACs give them out, but they outlast a change of mode.
	Numbers []PortNumber
}

// MaxMulticast is how many groups are noted for a port. One with more gets all multicast.
const MaxMulticast = 64

// AllMulticast is the group of those who want every group.
var AllMulticast = netip.IPv6Unspecified()

// A RateLimit takes the guest's side: Out is what it sends.
type RateLimit struct{ In, Out Rate }

// A Rate is in bits a second; 0 for no limit.
type Rate uint64

// GroupsIn returns the security groups that hold for the port in its network n.
func (p Port) GroupsIn(n Network) []GroupName {
	if len(p.SecurityGroups) > 0 {
		return p.SecurityGroups
	}
	return n.SecurityGroups
}

// PublicIPOf returns the public address that maps onto one of the port's own, if any does.
func (p Port) PublicIPOf(own netip.Addr) (netip.Addr, bool) {
	otherFamily := func(a netip.Addr) bool { return a.Is4() != own.Is4() }
	public := slices.DeleteFunc(slices.Clone(p.PublicIPs), otherFamily)
	if i := slices.Index(slices.DeleteFunc(slices.Clone(p.IPs), otherFamily), own); i >= 0 && i < len(public) {
		return public[i], true
	}
	return netip.Addr{}, false
}

// SourceCheckIn returns the check that holds for the port in its network n.
func (p Port) SourceCheckIn(n Network) SourceCheck {
	return cmp.Or(p.SourceCheck, n.SourceCheck, SourceCheckEnforce)
}

// PeerPort is the TCP port at which agents reach each other.
const PeerPort = 7462

// A HostID numbers a host, from 1 to MaxHosts.
type HostID uint16

// A Host is a hypervisor that has joined the cluster.
type Host struct {
	Name    HostName
	ID      HostID
	Address netip.Addr // of its uplink; zero until its agent first reports
	Second  netip.Addr // of its second uplink, if it has one
	MTU     int        // of its uplink; the smaller, of two
	Version string
	Key     [sha256.Size]byte // the fingerprint of its public key
	// Neighbours has what LLDP last told it on each uplink.
	Neighbours [MaxUplinks]Neighbour
	// Guarded has its own addresses and its uplinks' subnets, which no guest may reach.
	Guarded Prefixes
}

// Addresses returns those of the host's uplinks, in order.
func (h Host) Addresses() []netip.Addr {
	return slices.DeleteFunc([]netip.Addr{h.Address, h.Second}, func(a netip.Addr) bool { return !a.IsValid() })
}

// A SourceCheck says what becomes of frames with a forged source. Empty, it
// leaves that to the network, or to the default.
type SourceCheck string

// The source checks.
const (
	SourceCheckEnforce SourceCheck = "enforce"
	SourceCheckLog     SourceCheck = "log"
	SourceCheckOff     SourceCheck = "off"
)

// ParseSourceCheck reads a source check in either letter case.
func ParseSourceCheck(s string) (SourceCheck, error) {
	switch c := SourceCheck(strings.ToLower(s)); c {
	case "", SourceCheckEnforce, SourceCheckLog, SourceCheckOff:
		return c, nil
	}
	return "", fmt.Errorf("%.80q is not a source check: use enforce, log or off", s)
}
