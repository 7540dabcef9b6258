package directory

import (
	"bytes"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// A trait is what a port adds to its network's census. One that does not exist has the zero trait.
type trait struct {
	exists, listening, unchecked, shares bool

	host model.HostName
	id   model.HostID
}

func traitOf(p model.Port, exists bool) trait {
	return trait{
		exists: exists, listening: len(p.Multicast) > 0, shares: len(p.AllowedAddresses) > 0,
		unchecked: p.SourceCheck != "" && p.SourceCheck != model.SourceCheckEnforce,
		host:      p.Binding.Host, id: p.Binding.HostID,
	}
}

// A shift is a port's traits before and after a write.
type shift struct{ was, is trait }

func shiftsBetween(old, s *state.State, changed []state.Key) map[model.PortName]shift {
	shifts := make(map[model.PortName]shift, len(changed))
	for _, key := range changed {
		switch name := model.PortName(key.Name); key.Kind {
		case state.KindPort, state.KindBinding, state.KindNumbers:
			if _, seen := shifts[name]; !seen {
				shifts[name] = shift{traitOf(old.Port(name)), traitOf(s.Port(name))}
			}
		}
	}
	return shifts
}

// A census counts a network's ports by their traits, so that no change need walk them.
type census struct {
	ports, unchecked, shares int
	running, listening       tally

	// message is nil once it is out of date.
	message *rpc.Summary
}

// A tally counts ports by their host.
type tally struct {
	counts map[model.HostID]int32
	hosts  []byte // as in a summary
}

// add reports whether the host came or went.
func (t *tally) add(id model.HostID, n int) bool {
	if t.counts == nil {
		t.counts = map[model.HostID]int32{}
	}
	was := t.counts[id]
	is := was + int32(n)
	if t.counts[id] = is; is == 0 {
		delete(t.counts, id)
	} else if was != 0 {
		return false
	}
	for int(id/8) >= len(t.hosts) {
		t.hosts = append(t.hosts, 0)
	}
	t.hosts[id/8] ^= 1 << (id % 8)
	return true
}

func (t *tally) message() []byte { return bytes.Clone(bytes.TrimRight(t.hosts, "\x00")) }

// count adds a port, or with -1 takes one away, and reports whether that changes the summary.
func (c *census) count(t trait, n int) (changed bool) {
	if !t.exists {
		return false
	}
	c.ports += n
	note := func(applies bool, count *int) {
		if applies {
			changed = changed || *count == 0 || *count+n == 0
			*count += n
		}
	}
	note(t.unchecked, &c.unchecked)
	note(t.shares, &c.shares)
	if t.id != 0 {
		changed = c.running.add(t.id, n) || changed
		changed = t.listening && c.listening.add(t.id, n) || changed
	}
	if changed {
		c.message = nil
	}
	return changed
}

// censuses has one for each network that has ports.
type censuses map[model.NetworkName]*census

func censusesOf(s *state.State) censuses {
	all := censuses{}
	for p := range s.Ports("") {
		all.shift(p.Name.Network(), shift{is: traitOf(p, true)})
	}
	return all
}

// shift reports whether the network's summary changes.
func (all censuses) shift(network model.NetworkName, s shift) bool {
	c := all[network]
	if c == nil {
		c = &census{}
		all[network] = c
	}
	came, went := c.count(s.is, 1), c.count(s.was, -1) // in this order, what stays never counts zero
	if c.ports == 0 {
		delete(all, network)
	}
	return came || went
}

func (all censuses) ports(network model.NetworkName) int {
	if c := all[network]; c != nil {
		return c.ports
	}
	return 0
}

// summary returns a message that all the network's followers share.
func (all censuses) summary(network model.NetworkName) *rpc.Summary {
	c := all[network]
	if c == nil {
		c = &census{}
	}
	if c.message == nil {
		c.message = &rpc.Summary{
			Network: string(network), Hosts: c.running.message(), Listening: c.listening.message(),
			Unchecked: c.unchecked > 0, Shares: c.shares > 0,
		}
	}
	return c.message
}
