package lmac

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"weft/encap"
)

// An LMAC is a way down from a root (LESS, section III-B): the root's number and
// its port, and then for each further switch the ports in and out. In a tree of
// more than three levels it is longer than a MAC.
type LMAC []uint8

func (a LMAC) String() string { return join(a, ":") }

// MAC returns the address as a frame has it. One that is too long gives its root
// and its last five bytes, and one whose root is above 64 another root's byte: a
// frame goes by its route alone.
func (a LMAC) MAC() encap.MAC {
	m := encap.MAC{rootByte(a[0])}
	copy(m[1:], a[max(1, len(a)-len(m)+1):])
	return m
}

// FromMAC undoes [LMAC.MAC], in a tree of up to three levels and 64 roots.
func FromMAC(m encap.MAC) LMAC {
	a := LMAC(m[:])
	a[0] = cmp.Or(m[0]>>2, maxPrefixes)
	for len(a) > 2 && a[len(a)-2]|a[len(a)-1] == 0 {
		a = a[:len(a)-2]
	}
	return a
}

// A Route has the output port of each switch on the way. The paper calls it an LSP.
type Route []uint8

func (r Route) String() string { return join(r, ".") }

func join(numbers []uint8, separator string) string {
	texts := make([]string, len(numbers))
	for i, n := range numbers {
		texts[i] = strconv.Itoa(int(n))
	}
	return strings.Join(texts, separator)
}

// RouteTo returns the route from one host to another, by Algorithm 1; nil unless they share a root.
func (a LMAC) RouteTo(dst LMAC) Route {
	if len(a) < 2 {
		return nil
	}
	return walk(a[:len(a)-1], dst)
}

// walk goes up from a switch to the last one that it shares with a host's address,
// and down from there. The switch is given as a way that ends with its own port in.
func walk(from, dst LMAC) (route Route) {
	shared := sharedLength(from, dst)
	if shared == 0 {
		return nil
	}
	for i := len(from) - 1; i > shared; i -= 2 {
		route = append(route, from[i])
	}
	for i := shared; i < len(dst); i += 2 {
		route = append(route, dst[i])
	}
	return route
}

// sharedLength measures the common prefix, up to the last switch that both ways enter.
func sharedLength(a, b LMAC) int {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return max(0, n-1+n%2)
}

// A Held is one of a switch's addresses.
type Held struct {
	Address LMAC
	// Port is the one on which the switch got it; 0 for a root's own.
	Port uint8
}

// entered returns the address with the port by which it enters its switch.
func (h Held) entered() LMAC {
	if h.Port == 0 {
		return h.Address
	}
	return append(slices.Clip(h.Address), h.Port)
}

// Offer returns the address that the switch gives to whatever is on one of its ports.
func (h Held) Offer(port uint8) LMAC { return append(slices.Clip(h.entered()), port) }

// A Pair is the two hosts' addresses under one root.
type Pair struct {
	Src, Dst LMAC
}

// Reroute is Algorithm 2, for a switch that finds a frame's next port dead. From
// the switch's own addresses, the frame's source and the alternative that it
// carries, it returns the port to send it out of, and the rest of its new route.
// That is port 0 if the alternative is of no use.
//
// It follows the paper's examples, where those contradict its lines 8 and 19.
func Reroute(held []Held, dead func(port uint8) bool, src LMAC, alternative Pair) (port uint8, rest Route) {
	// nearest takes the address that has the most in common with a host's.
	nearest := func(host LMAC) (best Route, blocked bool) {
		longest := 0
		for _, h := range held {
			from := h.entered()
			route, shared := walk(from, host), sharedLength(from, host)
			switch {
			case route == nil:
			case dead(route[0]):
				blocked = blocked || shared == len(from) // the host's address itself has the dead link
			case shared > longest || shared == longest && len(route) < len(best):
				best, longest = route, shared
			}
		}
		return best, blocked
	}
	route, blocked := nearest(alternative.Dst)
	if route == nil { // by way of the source's edge switch, but not the source
		back, _ := nearest(src)
		if onward := alternative.Src.RouteTo(alternative.Dst); back != nil && onward != nil {
			route = slices.Concat(back[:len(back)-1], onward)
		}
	}
	if blocked || route == nil || dead(route[0]) {
		return 0, nil
	}
	return route[0], route[1:]
}
