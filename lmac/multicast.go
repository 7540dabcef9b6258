package lmac

import (
	"encoding/binary"
	"net/netip"

	"weft/encap"
)

// TreeMAC returns the address of a multicast tree in PortLand's switches. Its first
// byte is that of [PMACs], with the multicast bit set.
func TreeMAC(id uint32) encap.MAC {
	m := encap.MAC{PMACs.MAC[0] | 1}
	binary.BigEndian.PutUint32(m[2:], id)
	return m
}

// TreeAddress is the destination of every envelope that takes a tree. No host joins it.
var TreeAddress = netip.AddrFrom4([4]byte{239, 255, 126, 0})
