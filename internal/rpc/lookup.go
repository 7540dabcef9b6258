package rpc

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"

	"weft/encap"
	"weft/internal/model"
)

// FromQuery returns a query's message.
func FromQuery(q model.Query) *Query {
	switch {
	case q.Port != "":
		return &Query{Port: string(q.Port)}
	case q.Number.Number != 0:
		return &Query{HostId: uint32(q.Number.Host), Number: uint32(q.Number.Number)}
	case q.IP.IsValid():
		return &Query{Network: string(q.Network), Ip: q.IP.AsSlice()}
	}
	return &Query{Network: string(q.Network), Mac: new(q.MAC)[:]}
}

// Model reads the message. It leaves names unchecked: a misspelled one finds nothing.
func (m *Query) Model() (model.Query, error) {
	port, mac, ip, number := m.GetPort() != "", len(m.GetMac()) > 0, len(m.GetIp()) > 0, m.GetNumber() != 0
	network := model.NetworkName(m.GetNetwork())
	switch {
	case port && !mac && !ip && !number:
		return model.Query{Port: model.PortName(m.GetPort())}, nil
	case number && !port && !mac && !ip:
		if m.GetHostId() > model.MaxHosts || m.GetNumber() > model.MaxPortNumber {
			return model.Query{}, fmt.Errorf("number %d on host %d is out of range", m.GetNumber(), m.GetHostId())
		}
		return model.Query{Number: model.PortNumber{Host: model.HostID(m.GetHostId()), Number: uint16(m.GetNumber())}}, nil
	case port || number || mac == ip:
		return model.Query{}, errors.New("a query needs exactly one of port, mac, ip and number")
	case network == "":
		return model.Query{}, errors.New("a query by mac or ip needs a network")
	case mac && len(m.GetMac()) == len(encap.MAC{}):
		return model.Query{Network: network, MAC: encap.MAC(m.GetMac())}, nil
	}
	if a, ok := netip.AddrFromSlice(m.GetIp()); ok {
		return model.Query{Network: network, IP: a}, nil
	}
	return model.Query{}, errors.New("a query's mac has 6 bytes, and its ip 4 or 16")
}

// FromSummary returns the message of a network's summary.
func FromSummary(network model.NetworkName, s model.Summary) *Summary {
	return &Summary{Network: string(network), Hosts: bitsOf(s.Hosts), Listening: bitsOf(s.Listening), Unchecked: s.Unchecked, Shares: s.Shares}
}

// Model reads the message, but for its network.
func (m *Summary) Model() (s model.Summary, faults model.Faults) {
	s = model.Summary{Hosts: idsOf(m.GetHosts()), Listening: idsOf(m.GetListening()), Unchecked: m.GetUnchecked(), Shares: m.GetShares()}
	for _, set := range [][]byte{m.GetHosts(), m.GetListening()} {
		const last = model.MaxHosts / 8
		if len(set) > 0 && set[0]&1 != 0 || len(set) > last+1 || len(set) > last && set[last] > 1 {
			faults.Add(m.GetNetwork(), "summary", errors.New("a host is out of range"))
		}
	}
	return s, faults
}

func bitsOf(ids []model.HostID) (set []byte) {
	for _, id := range ids {
		for int(id/8) >= len(set) {
			set = append(set, 0)
		}
		set[id/8] |= 1 << (id % 8)
	}
	return set
}

func idsOf(set []byte) (ids []model.HostID) {
	for i, b := range set {
		for ; b != 0; b &= b - 1 {
			ids = append(ids, model.HostID(8*i+bits.TrailingZeros8(b)))
		}
	}
	return ids
}
