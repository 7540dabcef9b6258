package state

import (
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/tidwall/btree"

	"weft/internal/model"
	"weft/internal/rpc"
)

// A FreeNumber is a number that a port had on a host. Each that was ever given
// out is either a port's or free.
type FreeNumber struct {
	Host   model.HostID
	Number uint16
	// LastUsed is the last revision at which the port had it.
	LastUsed int64
}

func (f FreeNumber) name() string { return fmt.Sprintf("%d/%d", f.Host, f.Number) }

// turn sorts a host's free numbers by how long they have rested.
func (f FreeNumber) turn() string { return fmt.Sprintf("%d/%016x/%04x", f.Host, f.LastUsed, f.Number) }

// PutNumbers writes a port's numbers; with none, it removes the record.
func PutNumbers(port model.PortName, numbers []model.PortNumber) Edit {
	if len(numbers) == 0 {
		return Delete(KindNumbers, port)
	}
	return put(KindNumbers, port, marshal(rpc.FromPort(model.Port{Name: port, Numbers: numbers})))
}

// PutFreeNumber records that a number may be used again.
func PutFreeNumber(f FreeNumber) Edit {
	return put(KindFreeNumber, f.name(), fmt.Append(nil, f.LastUsed))
}

// TakeFreeNumber removes that record.
func TakeFreeNumber(f FreeNumber) Edit { return Delete(KindFreeNumber, f.name()) }

// A slot is a number on a host. Those of one host sort together.
type slot uint32

func slotOf(host model.HostID, number uint16) slot { return slot(host)<<16 | slot(number) }

func (s slot) host() model.HostID { return model.HostID(s >> 16) }

type numbers struct {
	holders btree.Map[slot, model.PortName]
	free    btree.Map[slot, *FreeNumber]
	queue   btree.Map[string, *FreeNumber] // by turn
}

func (n *numbers) detach() {
	detach(&n.holders)
	detach(&n.free)
	detach(&n.queue)
}

func (n *numbers) hold(port model.PortName, had, has []model.PortNumber) {
	for _, held := range had {
		n.holders.Delete(slotOf(held.Host, held.Number))
	}
	for _, held := range has {
		n.holders.Set(slotOf(held.Host, held.Number), port)
	}
}

// ParseFreeNumber reads such a record.
func ParseFreeNumber(name string, value []byte) (FreeNumber, error) {
	at, errName := parseSlot(name)
	revision, err := strconv.ParseInt(string(value), 10, 64)
	return FreeNumber{Host: at.host(), Number: uint16(at), LastUsed: revision}, errors.Join(errName, err)
}

func (n *numbers) insertFree(name string, value []byte) error {
	f, err := ParseFreeNumber(name, value)
	n.free.Set(slotOf(f.Host, f.Number), &f)
	n.queue.Set(f.turn(), &f)
	return err
}

func (n *numbers) removeFree(name string) {
	at, _ := parseSlot(name) // no record has a name that can't be read
	if f, ok := n.free.Delete(at); ok {
		n.queue.Delete(f.turn())
	}
}

func parseSlot(name string) (slot, error) {
	host, number, _ := strings.Cut(name, "/")
	id, errHost := strconv.ParseUint(host, 10, 16)
	n, err := strconv.ParseUint(number, 10, 15)
	return slotOf(model.HostID(id), uint16(n)), errors.Join(errHost, err)
}

// Numbers returns a port's numbers, even if the write under way has deleted the port.
func (s *State) Numbers(port model.PortName) []model.PortNumber {
	if e, ok := s.ports.entries.Get(port); ok {
		return e.rest().numbers
	}
	return nil
}

// NumberHolder returns the port that has a number on a host.
func (s *State) NumberHolder(host model.HostID, number uint16) (model.PortName, bool) {
	return s.numbers.holders.Get(slotOf(host, number))
}

// NumberedOn yields the names of the ports that have a number on a host.
func (s *State) NumberedOn(host model.HostID) iter.Seq[model.PortName] {
	return func(yield func(model.PortName) bool) {
		s.numbers.holders.Ascend(slotOf(host, 0), func(at slot, port model.PortName) bool { return at.host() == host && yield(port) })
	}
}

// FreeNumbers yields a host's free numbers, first the one that has rested longest.
func (s *State) FreeNumbers(host model.HostID) iter.Seq[FreeNumber] {
	return values(&s.numbers.queue, strconv.Itoa(int(host)), deref)
}

// LastNumber returns the highest number ever given out on a host; 0 if there is none.
func (s *State) LastNumber(host model.HostID) uint16 {
	return max(highest(&s.numbers.holders, host), highest(&s.numbers.free, host))
}

func highest[V any](m *btree.Map[slot, V], host model.HostID) (number uint16) {
	m.Descend(slotOf(host, model.MaxPortNumber), func(at slot, _ V) bool {
		if at.host() == host {
			number = uint16(at)
		}
		return false
	})
	return number
}
