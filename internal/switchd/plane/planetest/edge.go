package planetest

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
)

// An edge is the model of what happens to a frame before and after its mode's program.
type edge struct {
	plane.Addressing
	view protocol.View
	macs map[uint8]encap.MAC
}

// Where ARP has its two MACs.
const arpSender, arpTarget, arpLen = 8, 18, 24

func (e *edge) side(port uint8) protocol.Side {
	for _, p := range e.view.Ports {
		if p.Number == port {
			return p.Side
		}
	}
	return protocol.Undecided
}

// admit returns the frame that the mode gets; nil if it gets none.
func (e *edge) admit(in uint8, frame []byte) []byte {
	dst, src := encap.MAC(frame), encap.MAC(frame[6:])
	etherType, payload := untag(frame)
	linkLocal := [5]byte(frame) == [5]byte{0x01, 0x80, 0xc2} && dst[5] < 16
	switch side := e.side(in); {
	case linkLocal, side == protocol.Undecided, side == protocol.Miswired:
		return nil
	case side != protocol.Host:
		return frame
	case e.Labelled != 0 && binary.BigEndian.Uint16(frame[12:]) == e.Labelled:
		if protocol.IsHostsOwn(src) || protocol.IsHostsOwn(dst) {
			return nil
		}
		return frame
	case e.view.Pod == 0, e.view.Position == 0, e.Prefix == 0:
		return nil
	}

	located := encap.MAC{e.Prefix, e.view.Pod, e.view.Position, in, protocol.HostNumber >> 8}
	toHost := !dst.IsMulticast() && protocol.IsHostsOwn(dst)
	if e.Range.Contains(src) && [3]byte(src[1:]) == [3]byte(located[1:]) {
		if protocol.IsHostsOwn(src) || toHost {
			return nil
		}
		return frame
	}
	if src.IsMulticast() || !dst.IsMulticast() && (!toHost || !e.Range.Contains(dst)) {
		return nil
	}
	if e.Range.Contains(src) && protocol.IsHostsOwn(src) {
		return nil
	}
	e.macs[in] = src
	copy(frame[6:], located[:])
	if etherType == unix.ETH_P_ARP && len(payload) >= arpLen && encap.MAC(payload[arpSender:]) == src {
		copy(payload[arpSender:], located[:])
	}
	if etherType == unix.ETH_P_IPV6 && len(payload) > 40 && payload[6] == unix.IPPROTO_ICMPV6 {
		rewriteND(payload[40:], src, located)
	}
	return frame
}

// release returns a frame as it leaves a port.
func (e *edge) release(out uint8, frame []byte) []byte {
	dst, src := encap.MAC(frame), encap.MAC(frame[6:])
	if e.side(out) != protocol.Host || dst.IsMulticast() || !protocol.IsHostsOwn(dst) || !protocol.IsHostsOwn(src) {
		return frame
	}
	mac := e.macs[out]
	if mac.IsZero() {
		mac = encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	}
	copy(frame, mac[:])
	if etherType, arp := untag(frame); etherType == unix.ETH_P_ARP && len(arp) >= arpLen && protocol.IsHostsOwn(encap.MAC(arp[arpTarget:])) {
		copy(arp[arpTarget:], mac[:])
	}
	return frame
}

// untag looks past one VLAN tag, which the kernel takes out of a frame before a program sees it.
func untag(frame []byte) (etherType uint16, payload []byte) {
	etherType = binary.BigEndian.Uint16(frame[12:])
	if (etherType == unix.ETH_P_8021Q || etherType == unix.ETH_P_8021AD) && len(frame) >= 18 {
		return binary.BigEndian.Uint16(frame[16:]), frame[18:]
	}
	return etherType, frame[14:]
}

// rewriteND replaces a MAC in the options of a message of RFC 4861.
func rewriteND(message []byte, from, to encap.MAC) {
	at := map[byte]int{133: 8, 134: 16, 135: 24, 136: 24}[message[0]]
	for range 8 {
		if at == 0 || at+8 > len(message) {
			return
		}
		if option := message[at:]; (option[0] == 1 || option[0] == 2) && encap.MAC(option[2:]) == from {
			copy(option[2:], to[:])
			sum := uint32(^binary.BigEndian.Uint16(message[2:])) // RFC 1624
			for i := 0; i < len(to); i += 2 {
				sum += uint32(^binary.BigEndian.Uint16(from[i:])) + uint32(binary.BigEndian.Uint16(to[i:]))
			}
			sum = sum&0xffff + sum>>16
			binary.BigEndian.PutUint16(message[2:], ^uint16(sum+sum>>16))
			return
		}
		at += 8 * int(message[at+1])
	}
}
