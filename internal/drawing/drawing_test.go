package drawing

import (
	"encoding/xml"
	"fmt"
	"math"
	"slices"
	"testing"

	"weft/fabric"
)

func link(a, b string) fabric.Link { return fabric.Link{A: fabric.ParseEnd(a), B: fabric.ParseEnd(b)} }

func TestNamesStayText(t *testing.T) {
	const name = `R&D <"rack" 1>`
	topology := fabric.Topology{Switches: []fabric.Switch{{Name: name}, {Name: "b"}}, Links: []fabric.Link{link(name+":<1>", "b:1")}}
	var svg struct {
		Texts []string   `xml:"text"`
		Label string     `xml:"g>text"`
		Lines []struct{} `xml:"g>path"`
	}
	if err := xml.Unmarshal(SVG(topology, []Trace{{name, topology.Links}}), &svg); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(svg.Texts, []string{name, "b"}) || svg.Label != name || len(svg.Lines) != 2 {
		t.Errorf("got %+v", svg)
	}
}

func TestBoxesDoNotOverlap(t *testing.T) {
	const leaves = 9
	for _, ring := range []bool{false, true} {
		var topology fabric.Topology
		if !ring {
			topology.Switches = []fabric.Switch{{Name: "spine"}}
		}
		for i := range leaves {
			leaf, next := fmt.Sprint("leaf", i), "spine"
			if ring {
				next = fmt.Sprint("leaf", (i+1)%leaves)
			}
			topology.Switches = append(topology.Switches, fabric.Switch{Name: leaf})
			topology.Links = append(topology.Links, link(leaf+":49", next+":50"), link(leaf+":1", leaf+"-first-host"), link(leaf+":2", leaf+"-h"))
		}
		l := arrange(topology)
		if l.ring != ring {
			t.Errorf("ring is %v", l.ring)
		}
		for i, a := range l.boxes {
			for _, b := range l.boxes[:i] {
				if math.Abs(a.x-b.x) < (a.width()+b.width())/2 && math.Abs(a.y-b.y) < boxHeight {
					t.Errorf("%s overlaps %s", a.name, b.name)
				}
			}
		}
	}
}
