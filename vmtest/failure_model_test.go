package vmtest

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/anishathalye/porcupine"
)

type verb string

const (
	bind   verb = "bind" // refused if another host has the port
	move   verb = "move"
	unbind verb = "unbind"
	read   verb = "read"
)

// A request is what a host asks of a port's binding.
type request struct {
	verb       verb
	port, host string
	generation uint64 // to unbind
}

// A holding is a port's binding.
type holding struct {
	host       string
	generation uint64
}

type reply struct {
	holding
	refused bool
	// A request whose reply is lost may take effect at any later time. Never is the same as last.
	lost bool
}

// A register is the model's binding. After a lost reply, only a bound below its generation is known.
type register struct {
	holding
	vague bool
}

func (r register) is(seen holding) bool {
	return seen.host == r.host && (seen.generation == r.generation || r.vague && seen.generation > r.generation)
}

func (r register) step(in request, out reply) (legal bool, next register) {
	switch {
	case in.verb == unbind:
		// A host knows a generation only from a reply, so a vague one is a later one.
		if r == (register{holding: holding{in.host, in.generation}}) {
			r.holding = holding{generation: r.generation + 1}
		}
		return true, r
	case in.verb == bind && r.host != "" && r.host != in.host:
		return out.refused || out.lost, r
	case in.verb == read || r.host == in.host:
		if out.lost {
			return true, r
		}
		return !out.refused && r.is(out.holding), register{holding: out.holding}
	case out.lost:
		return true, register{holding{in.host, r.generation + 1}, true}
	}
	return !out.refused && out.host == in.host && out.generation > r.generation, register{holding: out.holding}
}

// bindings is what one server that never fails would do.
var bindings = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byPort := map[string][]porcupine.Operation{}
		for _, op := range history {
			port := op.Input.(request).port
			byPort[port] = append(byPort[port], op)
		}
		return slices.Collect(maps.Values(byPort))
	},
	Init:              func() any { return register{} },
	Step:              func(state, in, out any) (bool, any) { return state.(register).step(in.(request), out.(reply)) },
	DescribeOperation: func(in, out any) string { return fmt.Sprintf("%+v: %+v", in, out) },
}

func operation(in request, out reply, called, returned int64) porcupine.Operation {
	if out.lost {
		returned = math.MaxInt64
	}
	return porcupine.Operation{Input: in, Output: out, Call: called, Return: returned}
}

func TestTheModelOfBindingsRejectsWrongHistories(t *testing.T) {
	type step struct {
		request
		reply
	}
	holds := func(host string, generation uint64) reply { return reply{holding: holding{host, generation}} }
	var (
		aBinds, bBinds, bMoves = request{verb: bind, host: "a"}, request{verb: bind, host: "b"}, request{verb: move, host: "b"}
		aUnbinds, look         = request{verb: unbind, host: "a", generation: 5}, request{verb: read}
		lost, refused          = reply{lost: true}, reply{refused: true}
	)
	// Each history follows a's binding at generation 5.
	for name, tt := range map[string]struct {
		steps []step
		legal bool
	}{
		"a handover":                   {[]step{{bBinds, refused}, {aUnbinds, reply{}}, {look, holds("", 6)}, {bBinds, holds("b", 9)}}, true},
		"a lost move, never made":      {[]step{{bMoves, lost}, {look, holds("a", 5)}}, true},
		"a lost move, made late":       {[]step{{bMoves, lost}, {look, holds("a", 5)}, {look, holds("b", 9)}}, true},
		"a late unbind":                {[]step{{bMoves, holds("b", 9)}, {aUnbinds, reply{}}, {look, holds("b", 9)}}, true},
		"an acknowledged binding lost": {[]step{{look, holds("", 0)}}, false},
		"a stale read":                 {[]step{{bMoves, holds("b", 9)}, {look, holds("a", 5)}}, false},
		"two owners":                   {[]step{{bBinds, holds("b", 9)}}, false},
		"a generation that goes back":  {[]step{{bMoves, holds("b", 4)}}, false},
		"an unbind lost":               {[]step{{aUnbinds, reply{}}, {bBinds, refused}}, false},
		"a move that nobody asked for": {[]step{{look, holds("b", 9)}}, false},
		"a lost move, made twice":      {[]step{{bMoves, lost}, {look, holds("b", 9)}, {request{verb: move, host: "a"}, holds("a", 12)}, {look, holds("b", 15)}}, false},
	} {
		history := []porcupine.Operation{operation(aBinds, holds("a", 5), -2, -1)}
		for i, s := range tt.steps {
			history = append(history, operation(s.request, s.reply, int64(2*i), int64(2*i+1)))
		}
		if got := porcupine.CheckOperations(bindings, history); got != tt.legal {
			t.Errorf("%s: accepted is %t", name, got)
		}
	}
}
