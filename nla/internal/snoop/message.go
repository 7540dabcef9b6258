package snoop

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/nla/internal/slowpath/wire"
)

// The types of message.
const (
	igmpQuery    = 0x11
	igmpV1Report = 0x12
	igmpV2Report = 0x16
	igmpLeave    = 0x17
	igmpV3Report = 0x22

	mldQuery    = 130
	mldV1Report = 131
	mldDone     = 132
	mldV2Report = 143
)

// The types of group record (RFC 3376, 4.2.12; RFC 3810, 5.2.12).
const (
	isInclude = 1 + iota
	isExclude
	toInclude
	toExclude
	allowSources
	blockSources
)

const headerLen = 8

var (
	allSystems = netip.AddrFrom4([4]byte{224, 0, 0, 1})
	// Queries come from addresses that win no election against a guest's own
	// querier: for IGMP none (RFC 4541, 2.1.1), and for MLD the highest.
	querier4 = netip.IPv4Unspecified()
	querier6 = netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff")
)

// A report says that a guest wants a group, or may no longer want it.
type report struct {
	group  netip.Addr
	wanted bool
}

// parse reads an IGMP or MLD message of any version.
func parse(p wire.Packet) (reports []report, isQuery bool) {
	b := p.Payload
	if p.IsFragment() || len(b) < headerLen {
		return nil, false
	}
	switch {
	case p.Src.Is4() && p.Protocol == layers.IPProtocolIGMP:
		switch b[0] {
		case igmpQuery:
			return nil, true
		case igmpV1Report, igmpV2Report, igmpLeave:
			return []report{{netip.AddrFrom4([4]byte(b[4:])), b[0] != igmpLeave}}, false
		case igmpV3Report:
			return records(b, 4), false
		}
	case p.Src.Is6() && p.Protocol == layers.IPProtocolICMPv6 && len(b) >= headerLen+16:
		switch b[0] {
		case mldQuery:
			return nil, true
		case mldV1Report, mldDone:
			return []report{{netip.AddrFrom16([16]byte(b[headerLen:])), b[0] != mldDone}}, false
		case mldV2Report:
			return records(b, 16), false
		}
	}
	return nil, false
}

// records reads a report of IGMPv3 or MLDv2, which differ only in their addresses' length.
func records(b []byte, addrLen int) (reports []report) {
	count, b := binary.BigEndian.Uint16(b[6:]), b[headerLen:]
	for ; count > 0 && len(b) >= 4; count-- {
		kind, sources := b[0], int(binary.BigEndian.Uint16(b[2:]))
		size := 4 + (1+sources)*addrLen + 4*int(b[1])
		if size > len(b) {
			break
		}
		group, _ := netip.AddrFromSlice(b[4 : 4+addrLen])
		switch kind {
		case isExclude, toExclude:
			reports = append(reports, report{group, true})
		case isInclude, toInclude, allowSources:
			reports = append(reports, report{group, sources > 0})
		case blockSources: // these may have been its last
			reports = append(reports, report{group, false})
		}
		b = b[size:]
	}
	return reports
}

// snooped reports whether an address is a group that is not always flooded (RFC 4541, 2.1.2 and 3).
func snooped(group netip.Addr) bool {
	const linkScope = 2
	if group.Is4() {
		return group.IsMulticast() && !group.IsLinkLocalMulticast()
	}
	return !group.Is4In6() && group.IsMulticast() && group.As16()[1]&0xf > linkScope
}

// query asks for a group, or with an unspecified address for all of a family.
// It is of the latest version, which older guests read as one of theirs.
func query(group netip.Addr, within time.Duration) []byte {
	src, dst := querier6, netip.IPv6LinkLocalAllNodes()
	if group.Is4() {
		src, dst = querier4, allSystems
	}
	if !group.IsUnspecified() {
		dst = group
	}
	h := wire.FromGateway(wire.GroupMAC(dst), src, dst)
	h.Hops, h.Alert = 1, true
	tail := append(group.AsSlice(), robustness, byte(queryInterval/time.Second), 0, 0)
	if group.Is4() {
		return h.IGMP(slices.Concat([]byte{igmpQuery, byte(within / (time.Second / 10)), 0, 0}, tail))
	}
	return h.ICMP(slices.Concat(binary.BigEndian.AppendUint16([]byte{mldQuery, 0, 0, 0}, uint16(within.Milliseconds())), []byte{0, 0}, tail))
}
