package state

import (
	"net/netip"
	"reflect"
	"unique"

	"weft/encap"
	"weft/internal/model"
)

// An entry is a port's three records: its own, its binding and its numbers. A
// cluster has a million, so a usual port fits in one small object. An entry
// never changes once it is in a tree.
type entry struct {
	name model.PortName // the one copy, which every index shares
	more *more

	// version is the revision of the port's own record; 0 while there is none.
	version    int64
	ip6        [16]byte
	ip4        [4]byte
	mac        encap.MAC
	has4, has6 bool
	automatic  bool

	hostID     model.HostID
	epoch      uint32
	host       unique.Handle[model.HostName]
	generation uint64
	idleSince  int64
}

// more is what not every port has.
type more struct {
	// unusual is the port's own record, if that does not fit in the entry.
	unusual   *model.Port
	multicast []netip.Addr
	numbers   []model.PortNumber
}

func (e *entry) exists() bool { return e.version != 0 }

func (e *entry) empty() bool { return *e == entry{name: e.name} }

func (e *entry) rest() more {
	if e.more == nil {
		return more{}
	}
	return *e.more
}

func (e *entry) setRest(m more) {
	if e.more = nil; m.unusual != nil || m.multicast != nil || m.numbers != nil {
		e.more = new(m)
	}
}

func (e *entry) port() model.Port {
	p, rest := model.Port{Name: e.name, MAC: e.mac, Automatic: e.automatic}, e.rest()
	switch {
	case rest.unusual != nil:
		p = *rest.unusual
	case e.has4 && e.has6:
		p.IPs = []netip.Addr{netip.AddrFrom4(e.ip4), netip.AddrFrom16(e.ip6)}
	case e.has4:
		p.IPs = []netip.Addr{netip.AddrFrom4(e.ip4)}
	case e.has6:
		p.IPs = []netip.Addr{netip.AddrFrom16(e.ip6)}
	}
	p.Binding, p.Multicast, p.Numbers = e.binding(), rest.multicast, rest.numbers
	return p
}

// setPort replaces the port's own record.
func (e *entry) setPort(p *model.Port, version int64) {
	e.version, e.mac, e.automatic = version, p.MAC, p.Automatic
	e.ip4, e.ip6, e.has4, e.has6 = [4]byte{}, [16]byte{}, false, false
	ips := p.IPs
	if len(ips) > 0 && ips[0].Is4() {
		e.ip4, e.has4, ips = ips[0].As4(), true, ips[1:]
	}
	if len(ips) > 0 && ips[0].Is6() {
		e.ip6, e.has6, ips = ips[0].As16(), true, ips[1:]
	}
	// By reflection, so that a field that ports gain is not lost here.
	other, rest := *p, e.rest()
	other.Name, other.MAC, other.IPs, other.Automatic = "", encap.MAC{}, nil, false
	if rest.unusual = nil; len(ips) > 0 || !reflect.ValueOf(&other).Elem().IsZero() {
		rest.unusual = new(*p)
		rest.unusual.Name = e.name
	}
	e.setRest(rest)
}

func (e *entry) binding() model.Binding {
	b := model.Binding{HostID: e.hostID, Epoch: e.epoch, Generation: e.generation, IdleSince: e.idleSince}
	if e.host != (unique.Handle[model.HostName]{}) {
		b.Host = e.host.Value()
	}
	return b
}

func (e *entry) setBinding(b model.Binding, multicast []netip.Addr) {
	e.host, e.hostID, e.epoch, e.generation, e.idleSince = unique.Handle[model.HostName]{}, b.HostID, b.Epoch, b.Generation, b.IdleSince
	if b.Host != "" {
		e.host = unique.Make(b.Host)
	}
	rest := e.rest()
	rest.multicast = multicast
	e.setRest(rest)
}

func (e *entry) setNumbers(numbers []model.PortNumber) {
	rest := e.rest()
	rest.numbers = numbers
	e.setRest(rest)
}
