package switchd

import (
	"weft/internal/model"
	less "weft/internal/switchd/less/kernel"
	"weft/internal/switchd/plane"
	portland "weft/internal/switchd/portland/kernel"
	torii "weft/internal/switchd/torii/kernel"
)

// newDriver returns nil for a mode that has no half in the switches.
func newDriver(mode model.Mode) plane.Driver {
	switch mode {
	case model.ModeLESS:
		return less.NewDriver()
	case model.ModeTorii:
		return new(torii.Driver)
	case model.ModePortLand:
		return portland.New()
	}
	return nil
}
