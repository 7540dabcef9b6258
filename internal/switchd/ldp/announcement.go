package ldp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"weft/internal/switchd/protocol"
)

const (
	announcementVersion = 1

	maxSwitchName = 253
	maxPortName   = 63
)

// An announcement is the paper's location discovery message. On the wire it is
// its version, the receipt, the facts, and then the names and the sources, each after its length.
type announcement struct {
	receipt
	statement
}

// A receipt numbers a statement, and acknowledges the far end's.
type receipt struct {
	// Boot tells one life of a daemon from another.
	Boot        uint64
	Serial      uint32
	HeardBoot   uint64
	HeardSerial uint32
	// Asking says that the statement has yet to be acknowledged.
	Asking bool
}

// A statement is all that a switch has to say on one port.
type statement struct {
	facts
	Switch, Port string
	// Twin is the switch by which a core already reaches the receiver's pod.
	Twin string
	// Sources has the hashes of the names of the neighbours that have hosts, in order.
	Sources []uint32
}

type facts struct {
	Number uint8
	protocol.Place
	Distance distance
	// Hosts says that one has spoken on some port.
	Hosts bool
	// Recalled is the level that the receiver had, if it has since lost its records.
	Recalled protocol.Level

	// An edge proposes a position, or says that the server has confirmed its own.
	Proposal uint8
	Ordered  bool
	// The switch above answers with how many edges it has, the position that it
	// grants to this one, and those that it has granted to others.
	Edges, Granted uint8
	Taken          protocol.PortSet
}

func (a statement) equal(b statement) bool {
	return a.facts == b.facts && a.Switch == b.Switch && a.Port == b.Port && a.Twin == b.Twin && slices.Equal(a.Sources, b.Sources)
}

type fixedPart struct {
	Version uint8
	Receipt receipt
	Facts   facts
}

func (a *announcement) encode() []byte {
	b := make([]byte, 0, 80+len(a.Switch)+len(a.Port)+len(a.Twin)+4*len(a.Sources))
	b, _ = binary.Append(b, binary.BigEndian, &fixedPart{announcementVersion, a.receipt, a.facts}) // its size is fixed
	for _, name := range []string{a.Switch, a.Port, a.Twin} {
		b = append(append(b, byte(len(name))), name...)
	}
	b = append(b, byte(len(a.Sources)))
	for _, source := range a.Sources {
		b = binary.BigEndian.AppendUint32(b, source)
	}
	return b
}

var errShort = errors.New("the announcement is cut short")

// parseAnnouncement ignores what follows the last field, so that a later release may add some.
func parseAnnouncement(b []byte) (*announcement, error) {
	if len(b) > 0 && b[0] != announcementVersion {
		return nil, fmt.Errorf("the announcement has version %d, and this switch speaks %d", b[0], announcementVersion)
	}
	var fixed fixedPart
	n, err := binary.Decode(b, binary.BigEndian, &fixed)
	if err != nil {
		return nil, errShort
	}
	a, b := &announcement{receipt: fixed.Receipt, statement: statement{facts: fixed.Facts}}, b[n:]
	for _, name := range []*string{&a.Switch, &a.Port, &a.Twin} {
		if len(b) == 0 || len(b) <= int(b[0]) {
			return nil, errShort
		}
		*name, b = string(b[1:][:b[0]]), b[1:][b[0]:]
	}
	if len(b) == 0 || len(b) <= 4*int(b[0]) {
		return nil, errShort
	}
	for source := range slices.Chunk(b[1:][:4*int(b[0])], 4) {
		a.Sources = append(a.Sources, binary.BigEndian.Uint32(source))
	}

	switch {
	case !isName(a.Switch, maxSwitchName), !isName(a.Port, maxPortName), a.Twin != "" && !isName(a.Twin, maxSwitchName):
		return nil, errors.New("the announcement has a name that no switch or port can have")
	case a.Boot == 0, a.Number == 0, !isLevel(a.Level), !isLevel(a.Recalled):
		return nil, errors.New("the announcement has a number that is out of range")
	case len(a.Sources) > maxSources, !slices.IsSorted(a.Sources):
		return nil, errors.New("the announcement has too many sources, or has them out of order")
	}
	return a, nil
}

func isName(s string, most int) bool {
	return s != "" && len(s) <= most && s == strings.TrimSpace(s) && utf8.ValidString(s) &&
		!strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}
