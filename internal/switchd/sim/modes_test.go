package sim_test

import (
	"weft/internal/model"
	"weft/internal/switchd/portland"
	"weft/internal/switchd/sim"
)

var modes = []sim.Mode{
	{
		Name:    model.ModePortLand,
		Start:   func(sim.Machine) sim.Machine { return &portland.Machine{} },
		Manager: func(serial uint64) sim.Manager { return &portland.Manager{Serial: serial} },
	},
}
