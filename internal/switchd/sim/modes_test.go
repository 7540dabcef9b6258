package sim_test

import (
	"weft/internal/model"
	"weft/internal/switchd/less"
	"weft/internal/switchd/portland"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/torii"
)

// Each machine takes from its predecessor what its driver reads back from the kernel.
var (
	portlandMode = sim.Mode{
		Name:    model.ModePortLand,
		Start:   func(sim.Machine) sim.Machine { return &portland.Machine{} },
		Manager: func(serial uint64) sim.Manager { return &portland.Manager{Serial: serial} },
	}
	toriiMode = sim.Mode{Name: model.ModeTorii, Start: func(last sim.Machine) sim.Machine {
		m := &torii.Machine{}
		if last, ok := last.(*torii.Machine); ok {
			m.Resume(*last.Table())
		}
		return m
	}}
	lessMode = sim.Mode{Name: model.ModeLESS, Start: func(last sim.Machine) sim.Machine {
		m := lessMachine{unlabelled: &torii.Machine{}}
		m.Machine = less.NewMachine(m.unlabelled)
		if last, ok := last.(lessMachine); ok {
			m.Resume(last.Addresses())
			m.unlabelled.Resume(*last.unlabelled.Table())
		}
		return m
	}}

	modes = []sim.Mode{portlandMode, toriiMode, lessMode}
)

type lessMachine struct {
	*less.Machine
	unlabelled *torii.Machine
}
