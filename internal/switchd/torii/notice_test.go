package torii

import (
	"testing"

	"weft/internal/switchd/protocol"
)

func FuzzNotice(f *testing.F) {
	f.Add(notice{downward: true, held: 0b110, live: 0b10, census: census{protocol.PortSetOf(1, 255), protocol.PortSetOf(2)}}.encode())
	f.Add(notice{asks: true}.encode()[:40])
	f.Fuzz(func(t *testing.T, body []byte) {
		n, err := decode(body)
		if err != nil {
			return
		}
		if again, err := decode(n.encode()); err != nil || again != n {
			t.Fatalf("%+v came back as %+v, %v", n, again, err)
		}
		view := protocol.View{Ports: []protocol.Port{{Number: 1, Side: protocol.Up, Alive: true}}}
		var m Machine
		m.Step(0, protocol.Input{View: view, Heard: []protocol.Message{{Port: 1, Kind: protocol.KindTorii, Body: body}}})
		for p, port := range m.Table().Up {
			if n.downward && n.held.has(prefix(p)) && port != 1 {
				t.Fatalf("prefix %d of %+v has port %d", p, n, port)
			}
		}
	})
}
