package sim_test

import (
	"weft/internal/model"
	"weft/internal/switchd/portland"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/torii"
)

var modes = []sim.Mode{
	{
		Name:    model.ModePortLand,
		Start:   func(sim.Machine) sim.Machine { return &portland.Machine{} },
		Manager: func(serial uint64) sim.Manager { return &portland.Manager{Serial: serial} },
	},
	{
		Name: model.ModeTorii,
		Start: func(last sim.Machine) sim.Machine {
			m := toriiSwitch{&torii.Machine{}}
			if last != nil {
				m.Resume(*last.(toriiSwitch).Table())
			}
			return m
		},
	},
}

type toriiSwitch struct{ *torii.Machine }

func (s toriiSwitch) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	return s.Table().Forward(in, frame, hash)
}
