//go:build bench

package vmtest

import (
	"cmp"
	"encoding/binary"
	"testing"
	"unsafe"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/vmtest/internal/rig"
)

// A workload prepares one turn of work on a set-up. A turn takes about a
// millisecond, and says how many units it sent, and how many arrived.
type workload func(t *testing.T, s setup) (turn func() (sent, arrived int))

const (
	vnetHeaderLen = 10
	ipHeadersLen  = 14 + 20
)

// smallFrames sends 64-byte UDP frames, a batch at a time. Its unit is a frame.
func smallFrames(t *testing.T, s setup) func() (int, int) {
	const batches, batch = 16, 32
	frame := s.small(t, s.a, s.b, layers.IPProtocolUDP, &layers.UDP{SrcPort: 1000, DstPort: 2000})
	return func() (sent, arrived int) {
		for range batches {
			for range batch {
				put(s.a, frame)
			}
			for n := 0; n < batch && take(s.b) == len(frame); n++ {
				arrived++
			}
		}
		return batches * batch, arrived
	}
}

// roundTrips sends a ping one way and then its reply the other. Its unit is such a pair.
func roundTrips(t *testing.T, s setup) func() (int, int) {
	const trips = 256
	echo := func(from, to *rig.TAP, kind uint8) []byte {
		return s.small(t, from, to, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind, 0)})
	}
	request, reply := echo(s.a, s.b, layers.ICMPv4TypeEchoRequest), echo(s.b, s.a, layers.ICMPv4TypeEchoReply)
	return func() (sent, arrived int) {
		for range trips {
			if put(s.a, request); take(s.b) != len(request) {
				continue
			}
			if put(s.b, reply); take(s.a) == len(reply) {
				arrived++
			}
		}
		return trips, arrived
	}
}

// bulk sends 62 kB of TCP at a time, for the hosts to segment and merge. Its
// unit is a byte of payload.
func bulk(t *testing.T, s setup) func() (int, int) {
	const frames, segments, tcpLen, checksumAt = 32, 44, 20, 16
	const headers = vnetHeaderLen + ipHeadersLen + tcpLen
	mss := s.a.MTU - 20 - tcpLen
	payload := segments * mss
	frame := s.offloaded(t, rig.VnetHeader{
		Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, GSOType: unix.VIRTIO_NET_HDR_GSO_TCPV4, GSOSize: uint16(mss),
		HeaderLen: ipHeadersLen + tcpLen, CsumStart: ipHeadersLen, CsumOffset: checksumAt,
	}, s.a, s.b, layers.IPProtocolTCP, &layers.TCP{SrcPort: 1000, DstPort: 2000, ACK: true, PSH: true, Window: 1000}, payload)
	return func() (sent, arrived int) {
		for range frames {
			put(s.a, frame)
			for left := payload; left > 0; {
				n := take(s.b) - headers
				if n <= 0 {
					break
				}
				left, arrived = left-n, arrived+n
			}
		}
		return frames * payload, arrived
	}
}

func (s setup) small(t *testing.T, from, to *rig.TAP, proto layers.IPProtocol, upper gopacket.SerializableLayer) []byte {
	const frameLen, upperLen = 64, 8
	return s.offloaded(t, rig.VnetHeader{}, from, to, proto, upper, frameLen-ipHeadersLen-upperLen)
}

// offloaded returns what a guest writes to its TAP.
func (s setup) offloaded(t *testing.T, header rig.VnetHeader, from, to *rig.TAP, proto layers.IPProtocol, upper gopacket.SerializableLayer, payload int) []byte {
	data, err := binary.Append(nil, binary.NativeEndian, header)
	rig.Check(t, err)
	next := cmp.Or(s.via, to.MAC)
	return append(data, rig.Build(t,
		&layers.Ethernet{SrcMAC: from.MAC[:], DstMAC: next[:], EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: proto, SrcIP: from.IPv4.AsSlice(), DstIP: to.IPv4.AsSlice()},
		upper, gopacket.Payload(make([]byte, payload)))...)
}

// put and take bypass Go's scheduler, whose cost would dilute the ratios. A
// frame that can't be written shows as one that did not arrive.
func put(tap *rig.TAP, frame []byte) {
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(tap.FD), uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame)))
}

var inbox [1 << 17]byte

// take returns the length of the next frame, or 0 if none comes. Usually it has
// crossed by the time that its write returns, unless the kernel left the work to a thread.
func take(tap *rig.TAP) int {
	const patience = 100 // ms
	for {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(tap.FD), uintptr(unsafe.Pointer(&inbox)), uintptr(len(inbox)))
		if errno == 0 {
			return int(n)
		}
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(tap.FD), Events: unix.POLLIN}}, patience)
		if errno != unix.EAGAIN || ready == 0 && err == nil {
			return 0
		}
	}
}
