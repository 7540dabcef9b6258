package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"weft/fabric"
	"weft/internal/drawing"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/lmac"
)

// treeResult is the plan of a mode with location addresses.
type treeResult struct {
	Switches []treeSwitchRow `json:"switches"`
	Paths    []trailRow      `json:"paths"`
}

type treeSwitchRow struct {
	Name     string        `json:"name"`
	Level    int           `json:"level"`
	Root     int           `json:"root"`
	Pod      uint8         `json:"pod"`
	Position uint8         `json:"position"`
	Ports    []treePortRow `json:"ports"`
}

type treePortRow struct {
	Name     string `json:"name"`
	Number   uint8  `json:"number"`
	Spanning bool   `json:"spanning"`
}

type trailRow struct {
	Name     string   `json:"name"`
	Src      string   `json:"src"`
	Dst      string   `json:"dst"`
	Switches []string `json:"switches"`

	links []fabric.Link
}

// planTree returns a fabric's tree, and the paths of a pair if one is given.
func (o *planOptions) planTree(cmd *cobra.Command, f model.Fabric, pair []string) (treeResult, error) {
	if err := needSwitches(f); err != nil {
		return treeResult{}, err
	}
	tree, mode, err := modes.Located(f)
	if err != nil {
		return treeResult{}, err
	}
	result := treeResult{Paths: []trailRow{}}
	var edges []string
	for _, s := range tree.Switches {
		result.Switches = append(result.Switches, treeSwitchRow{s.Name, s.Level, s.Root, s.Pod, s.Position,
			each(s.Ports, func(p *lmac.Port) treePortRow { return treePortRow{p.Name, p.Number, p.Spanning} })})
		if s.Level == 0 {
			edges = append(edges, s.Name)
		}
	}
	var places []lmac.Place
	for _, name := range pair {
		at, err := o.placeOf(cmd, f, edges, name)
		if err != nil {
			return treeResult{}, err
		}
		place, _ := tree.Locate(at)
		place.Edge = tree.Switch(at.Node) // with no port, it stands for itself
		places = append(places, place)
	}
	if places == nil {
		return result, nil
	}
	for _, trail := range mode.Trails(places[0], places[1]) {
		row := trailRow{Name: trail.Name, Src: trail.Src.String(), Dst: trail.Dst.String(), Switches: []string{places[0].Edge.Name}}
		for _, p := range trail.Exits {
			row.Switches, row.links = append(row.Switches, p.Far.Switch.Name), append(row.links, p.Link)
		}
		result.Paths = append(result.Paths, row)
	}
	return result, nil
}

func (r treeResult) print(w io.Writer) error {
	if len(r.Paths) > 0 {
		return printList(w, formatTable, r.Paths, []string{"PATH", "SOURCE", "DESTINATION", "SWITCHES"}, func(p trailRow) []string {
			return []string{p.Name, p.Src, p.Dst, strings.Join(p.Switches, " > ")}
		})
	}
	fromTheTop := slices.SortedStableFunc(slices.Values(r.Switches), func(a, b treeSwitchRow) int { return b.Level - a.Level })
	return printList(w, formatTable, fromTheTop, []string{"SWITCH", "LEVEL", "ROOT", "POD", "POSITION", "PORTS"}, func(s treeSwitchRow) []string {
		return []string{s.Name, fmt.Sprint(s.Level), unlessZero(s.Root), unlessZero(s.Pod), unlessZero(s.Position), fmt.Sprint(len(s.Ports))}
	})
}

func (p trailRow) trace() drawing.Trace {
	return drawing.Trace{Label: p.Name + ": " + strings.Join(p.Switches, " > "), Links: p.links}
}
