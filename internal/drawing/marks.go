package drawing

import "weft/fabric"

// A Mark says how a link or a node is.
type Mark int

// The marks. They differ in their dashes too, for those who can't tell the colours.
const (
	Sound   Mark = iota
	Suspect      // paths over it, or from it, have failed
	Down
)

// Marks has links as the topology has them, and nodes by name.
type Marks struct {
	Links map[fabric.Link]Mark
	Nodes map[string]Mark
}

// Map is [SVG] with marks in place of traces.
func Map(t fabric.Topology, marks Marks) []byte { return draw(t, nil, marks) }

// stroke returns the attributes of a line that, if sound, has a colour.
func (m Mark) stroke(colour string) string {
	switch m {
	case Suspect:
		return `class="suspect" stroke="#b36b00" stroke-width="3" stroke-dasharray="8 4"`
	case Down:
		return `class="down" stroke="#c1272d" stroke-width="3" stroke-dasharray="3 3"`
	default:
		return `stroke="` + colour + `"`
	}
}
