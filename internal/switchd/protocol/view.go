package protocol

// A View is what location discovery has found out at one switch. It is also what
// the switch reports to the server. Nothing changes it once it is shared.
type View struct {
	Name string
	Place
	// Ports are in the order of their numbers.
	Ports []Port
}

// A Place is where a switch stands. A number that it has yet to learn, or has no use for, is 0.
type Place struct {
	Level Level
	// Root is the number of a switch that has none above it.
	Root uint8
	// Pod is that of an edge, or of a switch right above edges.
	Pod uint8
	// Position is an edge's in its pod.
	Position uint8
}

// A Level counts the links to the nearest edge.
type Level int8

// The levels.
const (
	Unplaced Level = iota - 1
	Edge
	Aggregation
	Core
)

// A Port belongs to a switch.
type Port struct {
	Name   string
	Number uint8 // from 1
	Side   Side
	// Alive says that it has a carrier and, toward a switch, that keepalives pass.
	// A port that dies keeps its side and its neighbour.
	Alive bool
	// Far is the switch that was last heard on it; zero if none was.
	Far Neighbour
	// Fault says, in the user's words, why the port is [Miswired].
	Fault string
}

// A Side says where a port leads.
type Side uint8

// The sides.
const (
	Undecided Side = iota
	Host
	Down
	Up
	// Miswired ports carry nothing but discovery.
	Miswired
)

// SideNames has the name of each side.
var SideNames = []string{Undecided: "undecided", Host: "host", Down: "down", Up: "up", Miswired: "miswired"}

// A Neighbour is the far end of a link between switches.
type Neighbour struct {
	Switch string
	Place
	Port   string
	Number uint8
}
