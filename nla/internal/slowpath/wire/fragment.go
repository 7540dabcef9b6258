package wire

import (
	"math"
	"math/rand/v2"
	"net/netip"

	"github.com/gopacket/gopacket/layers"
)

// A Reassembler joins fragments. It holds one packet at a time, and takes its
// fragments only in order, which is how they come over a single hop.
type Reassembler struct {
	src, dst netip.Addr
	id       uint32
	protocol layers.IPProtocol
	data     []byte
}

// Add returns the whole packet, once p completes it.
func (r *Reassembler) Add(p Packet) (Packet, bool) {
	if !p.IsFragment() {
		return p, true
	}
	if p.piece.offset == 0 {
		*r = Reassembler{src: p.Src, dst: p.Dst, id: p.piece.id, protocol: p.Protocol}
	}
	if p.Src != r.src || p.Dst != r.dst || p.piece.id != r.id || p.piece.offset != len(r.data) || len(r.data)+len(p.Payload) > math.MaxUint16-ipv4Len {
		return Packet{}, false
	}
	if r.data = append(r.data, p.Payload...); p.piece.more {
		return Packet{}, false
	}
	whole, ok := Parse(p.frame(r.protocol, r.data, piece{}))
	*r = Reassembler{}
	return whole, ok && !whole.IsFragment()
}

// fragments returns the frames of a packet that may exceed the MTU.
func (h Header) fragments(protocol layers.IPProtocol, payload []byte, mtu int) (frames [][]byte) {
	if h.ipLen()+len(payload) <= mtu {
		return [][]byte{h.frame(protocol, payload, piece{})}
	}
	id, size := rand.Uint32(), max(8, (mtu-h.ipLen()-fragmentLen)&^7)
	for at := 0; at < len(payload); at += size {
		end := min(at+size, len(payload))
		frames = append(frames, h.frame(protocol, payload[at:end], piece{id: id, offset: at, more: end < len(payload)}))
	}
	return frames
}
