package state

import (
	"iter"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/rpc"
)

const (
	// KindSwitch is the record of a switch that has joined. Its links are in the fabric's.
	KindSwitch Kind = "switch"
	// KindManager names the server that is the fabric manager.
	KindManager Kind = "manager"
)

// PutSwitch writes a switch.
func PutSwitch(r *rpc.SwitchRecord) Edit { return put(KindSwitch, r.GetName(), marshal(r)) }

// PutManager makes a server the fabric manager.
func PutManager(name model.ServerName) Edit { return put(KindManager, "", []byte(name)) }

// Switch looks a switch up, and returns nil if there is none. Callers must not change it.
func (s *State) Switch(name string) *rpc.SwitchRecord {
	r, _ := s.switches.Get(name)
	return r
}

// Switches yields every switch, in order. Callers must not change them.
func (s *State) Switches() iter.Seq[*rpc.SwitchRecord] {
	return values(&s.switches, "", func(_ string, r *rpc.SwitchRecord) *rpc.SwitchRecord { return r })
}

// SwitchCount returns the number of switches.
func (s *State) SwitchCount() int { return s.switches.Len() }

func (s *State) insertSwitch(name string, value []byte) error {
	r := &rpc.SwitchRecord{}
	s.switches.Set(name, r)
	return proto.Unmarshal(value, r)
}
