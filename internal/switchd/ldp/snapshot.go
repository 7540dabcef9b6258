package ldp

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"weft/internal/switchd/protocol"
)

const snapshotVersion = 1

// A snapshot has enough for a restarted switch to show the view that it had, with no server and no neighbour.
type snapshot struct {
	Version  int
	Name     string
	Place    protocol.Place
	Recalled protocol.Level
	Orders   protocol.Orders
	Ports    []savedPort
}

type savedPort struct {
	Name   string
	Number uint8
	Side   protocol.Side

	Carrier, Spoke, Silent, Hosted, Passes, Confirmed bool `json:",omitzero"`

	Granted uint8  `json:",omitzero"`
	Fault   string `json:",omitzero"`
	// Far is an announcement as it was on the wire.
	Far      []byte         `json:",omitzero"`
	FarPlace protocol.Place `json:",omitzero"`
}

// Snapshot returns what [New] needs to carry on where this switch is now.
func (s *Switch) Snapshot() []byte {
	saved := snapshot{Version: snapshotVersion, Name: s.name, Place: s.place, Recalled: s.recalled, Orders: s.orders}
	for _, p := range s.ports {
		one := savedPort{
			Name: p.name, Number: p.number, Side: p.side, Granted: p.granted, Fault: p.fault, FarPlace: p.farPlace,
			Carrier: p.carrier, Spoke: p.spoke, Silent: p.silent, Hosted: p.hosted, Passes: p.passes, Confirmed: p.confirmed,
		}
		if p.far != nil {
			one.Far = p.far.encode()
		}
		saved.Ports = append(saved.Ports, one)
	}
	b, _ := json.Marshal(saved) // it has nothing that JSON can't hold
	return b
}

// restore leaves out the ports that the switch no longer has. Under another name
// it is another switch, which keeps only the numbers of its ports.
func (s *Switch) restore(b []byte, names []string) error {
	var saved snapshot
	err := json.Unmarshal(b, &saved)
	switch {
	case saved.Version > snapshotVersion:
		return fmt.Errorf("the switch's state has version %d, and this release reads up to %d", saved.Version, snapshotVersion)
	case err != nil:
		return fmt.Errorf("the switch's state is damaged: %w", err)
	case saved.Version < 1 || !isLevel(saved.Place.Level) || !isLevel(saved.Recalled):
		return errors.New("the switch's state is damaged: it lacks a version or a level")
	}
	if saved.Name == s.name {
		s.place, s.wanted, s.recalled, s.orders = saved.Place, saved.Place.Level, saved.Recalled, saved.Orders
	}
	for _, one := range saved.Ports {
		if !slices.Contains(names, one.Name) {
			continue
		}
		if saved.Name != s.name {
			one = savedPort{Name: one.Name, Number: one.Number}
		}
		p, err := one.port()
		if err == nil && (s.numbered[p.number] != nil || s.Number(p.name) != 0) {
			err = errors.New("its name or its number comes twice")
		}
		if err != nil {
			return fmt.Errorf("the switch's state is damaged at port %.80q: %w", one.Name, err)
		}
		s.insert(p)
	}
	return nil
}

func (saved savedPort) port() (p *port, err error) {
	p = &port{
		name: saved.Name, number: saved.Number, side: saved.Side, granted: saved.Granted, fault: saved.Fault, farPlace: saved.FarPlace,
		carrier: saved.Carrier, spoke: saved.Spoke, silent: saved.Silent, hosted: saved.Hosted, passes: saved.Passes,
		exchange: exchange{confirmed: saved.Confirmed},
	}
	if saved.Far != nil {
		if p.far, err = parseAnnouncement(saved.Far); err != nil {
			return nil, err
		}
	}
	linked := p.side == protocol.Up || p.side == protocol.Down
	if !isName(p.name, maxPortName) || p.number == 0 || p.side > protocol.Miswired || !isLevel(p.farPlace.Level) || linked && p.far == nil {
		return nil, errors.New("no port can be in such a state")
	}
	if !p.confirmed {
		p.doubt()
	}
	return p, nil
}

func isLevel(l protocol.Level) bool { return l >= protocol.Unplaced && l <= protocol.Core }
