package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"

	"weft/encap"
	"weft/internal/lldpdu"
)

// Switches talk in frames to [lldpdu.NearestBridge] of this EtherType, which is IEEE's for local
// experiments. The version, the kind and the body's length follow it.
const (
	EtherType = 0x88b5
	Version   = 1
	// MaxBody fills a frame of 1,500 bytes.
	MaxBody = 1500 - 4

	headerLen     = 18
	shortestFrame = 60
)

// These kinds have no body, and no daemon reads them. The kernel turns a keepalive
// into an echo, and counts the echoes.
const (
	KindKeepalive Kind = 0x80
	KindEcho      Kind = 0x81
)

// Frame returns the message as a link carries it.
func (m Message) Frame(src encap.MAC) []byte {
	frame := make([]byte, max(shortestFrame, headerLen+len(m.Body)))
	copy(frame, lldpdu.NearestBridge[:])
	copy(frame[6:], src[:])
	binary.BigEndian.PutUint16(frame[12:], EtherType)
	frame[14], frame[15] = Version, byte(m.Kind)
	binary.BigEndian.PutUint16(frame[16:], uint16(len(m.Body)))
	copy(frame[headerLen:], m.Body)
	return frame
}

// Parse reads a frame that came in by a port. The message does not share its bytes.
func Parse(port uint8, frame []byte) (Message, error) {
	if len(frame) < headerLen || encap.MAC(frame) != lldpdu.NearestBridge || binary.BigEndian.Uint16(frame[12:]) != EtherType {
		return Message{}, errors.New("the frame is not one that switches send each other")
	}
	if frame[14] != Version {
		return Message{}, fmt.Errorf("the frame has version %d, and this switch speaks %d", frame[14], Version)
	}
	length, body := int(binary.BigEndian.Uint16(frame[16:])), frame[headerLen:]
	if room := min(len(body), MaxBody); length > room {
		return Message{}, fmt.Errorf("the frame claims a body of %d bytes, and has room for %d", length, room)
	}
	return Message{Port: port, Kind: Kind(frame[15]), Body: append([]byte(nil), body[:length]...)}, nil
}
