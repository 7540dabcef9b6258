package state

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"net/netip"
	"sort"
	"strings"

	"github.com/tidwall/btree"

	"weft/encap"
	"weft/internal/model"
)

// A Claim is a MAC or an IP address within one network. Those of one network
// and family sort together, in the order of the addresses.
type Claim string

// MACClaim returns the claim to a MAC.
func MACClaim(n model.NetworkName, mac encap.MAC) Claim { return claim(n, mac[:]) }

// IPClaim returns the claim to an IP address.
func IPClaim(n model.NetworkName, a netip.Addr) Claim { return claim(n, a.AsSlice()) }

// Public stands for the network of all public addresses.
const Public model.NetworkName = ""

func claim(n model.NetworkName, addr []byte) Claim {
	return Claim(string(n) + "/" + string([]byte{byte(len(addr))}) + string(addr))
}

func claimsOf(p model.Port) []Claim {
	claims := []Claim{MACClaim(p.Name.Network(), p.MAC)}
	for _, a := range p.IPs {
		claims = append(claims, IPClaim(p.Name.Network(), a))
	}
	for _, a := range p.PublicIPs {
		claims = append(claims, IPClaim(Public, a))
	}
	return claims
}

// Claims says which port has which address.
type Claims struct {
	owners btree.Map[Claim, model.PortName]
	// shares has the allowed addresses, each claim followed by a port's name.
	shares btree.Map[Claim, model.PortName]
}

func (c *Claims) detach() {
	detach(&c.owners)
	detach(&c.shares)
}

// Owner returns the port that has an address.
func (c *Claims) Owner(claim Claim) (model.PortName, bool) { return c.owners.Get(claim) }

// Take gives an address to a port.
func (c *Claims) Take(claim Claim, port model.PortName) { c.owners.Set(claim, port) }

// Sharer returns one of the ports that have an address among their allowed ones.
func (c *Claims) Sharer(claim Claim) (port model.PortName, shared bool) {
	c.shares.Ascend(claim, func(key Claim, name model.PortName) bool {
		if shared = strings.HasPrefix(string(key), string(claim)); shared {
			port = name
		}
		return false
	})
	return port, shared
}

// Share records an allowed address of a port.
func (c *Claims) Share(claim Claim, port model.PortName) { c.shares.Set(claim+Claim(port), port) }

// PublicIn yields the public addresses in a prefix that ports have.
func (c *Claims) PublicIn(prefix netip.Prefix) iter.Seq2[netip.Addr, model.PortName] {
	return func(yield func(netip.Addr, model.PortName) bool) {
		first := IPClaim(Public, prefix.Addr())
		family := first[:len(first)-prefix.Addr().BitLen()/8]
		c.owners.Ascend(first, func(key Claim, port model.PortName) bool {
			bytes, ok := strings.CutPrefix(string(key), string(family))
			a, _ := netip.AddrFromSlice([]byte(bytes))
			return ok && prefix.Contains(a) && yield(a, port)
		})
	}
}

func (c *Claims) add(p model.Port) {
	for _, claim := range claimsOf(p) {
		c.Take(claim, p.Name)
	}
	for _, a := range p.AllowedAddresses {
		c.Share(IPClaim(p.Name.Network(), a), p.Name)
	}
}

// Release frees the addresses of a port, but none that another has taken since.
func (c *Claims) Release(p model.Port) {
	for _, claim := range claimsOf(p) {
		if owner, _ := c.Owner(claim); owner == p.Name {
			c.owners.Delete(claim)
		}
	}
	for _, a := range p.AllowedAddresses {
		c.shares.Delete(IPClaim(p.Name.Network(), a) + Claim(p.Name))
	}
}

// NextFree returns a network's lowest address, not below from, that no port has or shares.
func (c *Claims) NextFree(n model.NetworkName, from netip.Addr) netip.Addr {
	for {
		a := c.nextUnowned(n, from)
		if _, shared := c.Sharer(IPClaim(n, a)); !shared {
			return a
		}
		from = a.Next()
	}
}

// nextUnowned finds the end of a run of taken addresses by bisection, so that
// allocation does not slow down as a network fills.
func (c *Claims) nextUnowned(n model.NetworkName, from netip.Addr) netip.Addr {
	first := IPClaim(n, from)
	if _, taken := c.Owner(first); !taken {
		return from
	}
	at := func(i int) Claim {
		claim, _, _ := c.owners.GetAt(i)
		return claim
	}
	start := sort.Search(c.owners.Len(), func(i int) bool { return at(i) >= first })
	run := sort.Search(c.owners.Len()-start, func(i int) bool { return at(start+i) != IPClaim(n, add(from, i)) })
	return add(from, run)
}

func add(a netip.Addr, n int) netip.Addr {
	b := a.As16()
	low, carry := bits.Add64(binary.BigEndian.Uint64(b[8:]), uint64(n), 0)
	binary.BigEndian.PutUint64(b[8:], low)
	binary.BigEndian.PutUint64(b[:8], binary.BigEndian.Uint64(b[:8])+carry)
	if a.Is4() {
		return netip.AddrFrom4([4]byte(b[12:]))
	}
	return netip.AddrFrom16(b)
}
