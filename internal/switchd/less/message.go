package less

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A stem is what a switch's offers of one address have in common: the address and
// the port by which it came, and then zeros. The receiver adds the sender's port.
// So one message serves every port, and the 255 addresses that a switch may keep fit one frame.
type stem [5]uint8

// stemOf returns the stem of an offer.
func stemOf(offer lmac.LMAC) (s stem) {
	copy(s[:], offer[:len(offer)-1])
	return s
}

func (s stem) offer(port uint8) lmac.LMAC {
	return append(bytes.TrimRight(s[:], "\x00"), port)
}

func (s stem) compare(t stem) int { return bytes.Compare(s[:], t[:]) }

func (s stem) valid() bool {
	numbers := bytes.TrimRight(s[:], "\x00")
	return len(numbers)%2 == 1 && s[0] <= protocol.MaxRoots && !slices.Contains(numbers, 0)
}

// stems are in order, and none comes twice.
type stems []stem

func (all stems) without(some stems) stems {
	return slices.DeleteFunc(slices.Clone(all), func(s stem) bool {
		_, found := slices.BinarySearchFunc(some, s, stem.compare)
		return found
	})
}

func (all stems) appendTo(b []byte) []byte {
	for _, s := range all {
		b = append(b, s[:]...)
	}
	return b
}

func (all stems) digest() uint32 { return crc32.ChecksumIEEE(all.appendTo(nil)) }

// An op says what a message is (section III-D).
type op uint8

const (
	// request asks for a reply.
	request op = iota + 1
	// reply has all of the sender's addresses.
	reply
	// refresh has only their digest.
	refresh
	// withdrawal has those that the sender has just lost.
	withdrawal
)

// A message is its op, a digest in four bytes, and any stems.
type message struct {
	op op
	// digest is of all the addresses that the sender now has; 0 in a request.
	digest uint32
	stems  stems
}

const headerLen = 1 + 4

func (m message) encode() []byte {
	return m.stems.appendTo(binary.BigEndian.AppendUint32([]byte{byte(m.op)}, m.digest))
}

func parse(body []byte) (message, error) {
	if len(body) < headerLen || (len(body)-headerLen)%len(stem{}) != 0 {
		return message{}, fmt.Errorf("no message has %d bytes", len(body))
	}
	m := message{op: op(body[0]), digest: binary.BigEndian.Uint32(body[1:])}
	if m.op < request || m.op > withdrawal {
		return message{}, fmt.Errorf("unknown message %d", m.op)
	}
	for chunk := range slices.Chunk(body[headerLen:], len(stem{})) {
		s := stem(chunk)
		if !s.valid() {
			return message{}, fmt.Errorf("%s is not the start of an address", lmac.LMAC(chunk))
		}
		if len(m.stems) > 0 && m.stems[len(m.stems)-1].compare(s) >= 0 {
			return message{}, errors.New("the addresses are out of order")
		}
		m.stems = append(m.stems, s)
	}
	if m.op == reply && m.digest != m.stems.digest() {
		return message{}, errors.New("the digest is not that of the addresses")
	}
	return m, nil
}
