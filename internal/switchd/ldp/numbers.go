package ldp

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxNumber is the highest number of a port or a position: each has a byte, and none is 0.
const maxNumber = 255

// Number returns a port's number; 0 if there is no such port.
func (s *Switch) Number(name string) uint8 {
	if i := slices.IndexFunc(s.ports, func(p *port) bool { return p.name == name }); i >= 0 {
		return s.ports[i].number
	}
	return 0
}

// AddPort returns the number of a port, which it adds if it is new.
func (s *Switch) AddPort(name string) (uint8, error) {
	err := s.addPorts([]string{name})
	return s.Number(name), err
}

// addPorts gives each new port the number that ends its name, as a planned tree
// does. The rest count down from the top, out of the way of ports yet to come.
func (s *Switch) addPorts(names []string) error {
	names = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(names))), func(name string) bool { return s.Number(name) != 0 })
	if n := len(s.ports) + len(names); n > maxNumber {
		return fmt.Errorf("the switch would have %d ports, and an address has room for %d", n, maxNumber)
	}
	folded := map[string]string{}
	for _, p := range s.ports {
		folded[strings.ToLower(p.name)] = p.name
	}
	for _, name := range names {
		if !isName(name, maxPortName) {
			return fmt.Errorf("%.80q is not a port's name: use up to %d printable characters", name, maxPortName)
		}
		if other, clash := folded[strings.ToLower(name)]; clash {
			return fmt.Errorf("ports %q and %q differ only in case, which a topology ignores: rename one", other, name)
		}
		folded[strings.ToLower(name)] = name
	}

	var rest []string
	for _, name := range names {
		if n := trailingNumber(name); n != 0 && s.numbered[n] == nil {
			s.insert(&port{name: name, number: n})
		} else {
			rest = append(rest, name)
		}
	}
	free := uint8(maxNumber)
	for _, name := range rest {
		for s.numbered[free] != nil {
			free--
		}
		s.insert(&port{name: name, number: free})
	}
	return nil
}

// trailingNumber returns the number that ends a name; 0 if there is none that fits a byte.
func trailingNumber(name string) uint8 {
	n, err := strconv.ParseUint(name[len(strings.TrimRight(name, "0123456789")):], 10, 8)
	if err != nil {
		return 0
	}
	return uint8(n)
}
