package registry

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"weft/internal/switchd/protocol"
)

// The longest texts in a report, in bytes.
const (
	maxName  = 253
	maxFault = 1024
)

// CheckView refuses a report that no switch could have made. What a switch has
// only heard from its neighbours may be any bytes, so that is cleaned, in place.
func CheckView(v protocol.View) error {
	if v.Level < protocol.Unplaced || v.Level > protocol.Core {
		return fmt.Errorf("%d is not a level", v.Level)
	}
	last, names := uint8(0), map[string]bool{}
	for i, p := range v.Ports {
		switch name := strings.ToLower(p.Name); {
		case p.Name == "" || p.Name != printable(p.Name, maxName):
			return fmt.Errorf("%.80q is not a port's name: use up to %d printable characters", p.Name, maxName)
		case names[name]:
			return fmt.Errorf("port %q is listed twice", p.Name)
		case p.Number <= last:
			return fmt.Errorf("port %q has the number %d, which does not follow %d", p.Name, p.Number, last)
		case p.Side > protocol.Miswired:
			return fmt.Errorf("port %q has no known side", p.Name)
		default:
			last, names[name] = p.Number, true
		}
		p.Far.Switch, p.Far.Port, p.Fault = printable(p.Far.Switch, maxName), printable(p.Far.Port, maxName), printable(p.Fault, maxFault)
		v.Ports[i] = p
	}
	return nil
}

func printable(s string, most int) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !strconv.IsPrint(r) {
			return -1
		}
		return r
	}, s[:min(len(s), most)]))
}
