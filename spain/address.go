package spain

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"weft/encap"
	"weft/fabric"
)

// DefaultPrefix holds the outer destinations unless another prefix is set. It is
// never routed on the Internet (RFC 6598), and gives port 49 the range 100.64.49.0/24.
var DefaultPrefix = netip.MustParsePrefix("100.64.0.0/10")

// MaxPrefixBits is the length of the longest prefix that leaves room for a port.
const MaxPrefixBits = 32 - fabric.PortBits

// HostMAC is where an edge switch routes a packet to, on whichever port. Every
// host accepts it and none sends from it, so a new NIC changes no switch.
var HostMAC = encap.MAC{0x02, 'w', 'e', 'f', 't', 0x01}

// PortPrefix returns the outer destinations that an edge switch routes to one of
// its ports, when they come in a frame for its own MAC: the fabric's prefix
// (DefaultPrefix, if that is zero), then the port's number. The remaining bits
// are the last of the VNI.
func PortPrefix(prefix netip.Prefix, port string) netip.Prefix {
	prefix = cmp.Or(prefix, DefaultPrefix).Masked()
	bits := prefix.Bits() + fabric.PortBits
	a := prefix.Addr().As4()
	binary.BigEndian.PutUint32(a[:], binary.BigEndian.Uint32(a[:])|uint32(fabric.PortNumber(port))<<(32-bits))
	return netip.PrefixFrom(netip.AddrFrom4(a), bits)
}
