// Package drawing draws a fabric as SVG.
package drawing

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"unicode/utf8"

	"weft/fabric"
)

// A Trace is a path to highlight.
type Trace struct {
	Label string
	Links []fabric.Link // each as the topology has it
}

// colours can be told apart with most kinds of colour blindness.
var colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933"}

const (
	traceWidth   = 3
	legendHeight = 20
)

// SVG draws a topology that has passed its check. Each link shows its ports as a tooltip.
func SVG(t fabric.Topology, traces []Trace) []byte { return draw(t, traces, Marks{}) }

func draw(t fabric.Topology, traces []Trace, marks Marks) []byte {
	l := arrange(t)
	size := point{l.size.x, l.size.y + legendHeight*float64(len(traces))}
	for _, trace := range traces {
		size.x = max(size.x, 3*margin+gap+charWidth*float64(utf8.RuneCountInString(trace.Label)))
	}
	var w bytes.Buffer
	fmt.Fprintf(&w, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0[1]f %.0[2]f" font-family="monospace" font-size="12">`+"\n", size.x, size.y)
	fmt.Fprintf(&w, `<rect width="%.0f" height="%.0f" fill="white"/>`+"\n", size.x, size.y)

	bows := l.bows(t.Links)
	for _, link := range t.Links {
		fmt.Fprintf(&w, `<path d="%s" fill="none" %s><title>%s</title></path>`+"\n", l.curve(link, bows[link], 0), marks.Links[link].stroke("#b0b0b0"), html.EscapeString(link.String()))
	}
	// Traces that share a link run side by side.
	total, drawn := map[fabric.Link]float64{}, map[fabric.Link]float64{}
	for _, trace := range traces {
		for _, link := range trace.Links {
			total[link]++
		}
	}
	for i, trace := range traces {
		y := l.size.y - margin/2 + legendHeight*float64(i)
		fmt.Fprintf(&w, `<g class="path"><title>%s</title>`+"\n", html.EscapeString(trace.Label))
		stroke := func(d string) {
			fmt.Fprintf(&w, `<path d="%s" fill="none" stroke="%s" stroke-width="%d"/>`+"\n", d, colours[i%len(colours)], traceWidth)
		}
		for _, link := range trace.Links {
			stroke(l.curve(link, bows[link], (drawn[link]-(total[link]-1)/2)*(traceWidth+1)))
			drawn[link]++
		}
		stroke(fmt.Sprintf("M%d %.1fh%d", margin, y, gap))
		fmt.Fprintf(&w, `<text x="%d" y="%.1f">%s</text></g>`+"\n", margin+gap+8, y+4, html.EscapeString(trace.Label))
	}

	for _, b := range l.boxes {
		fill, corner := "#eeeeee", 3
		if b.host {
			fill, corner = "white", boxHeight/2
		} else if b.edge {
			fill = "#dbe9f6"
		}
		fmt.Fprintf(&w, `<rect x="%.1f" y="%.1f" width="%.1f" height="%d" rx="%d" fill="%s" %s/>`, b.x-b.width()/2, b.y-boxHeight/2, b.width(), boxHeight, corner, fill, marks.Nodes[b.name].stroke("#444444"))
		fmt.Fprintf(&w, `<text x="%.1f" y="%.1f" text-anchor="middle">%s</text>`+"\n", b.x, b.y+4, html.EscapeString(b.name))
	}
	w.WriteString("</svg>\n")
	return w.Bytes()
}

// ends returns a link's boxes from left to right.
func (l *layout) ends(link fabric.Link) [2]*box {
	a, b := l.byName[link.A.Node], l.byName[link.B.Node]
	if a.x > b.x || a.x == b.x && a.y > b.y {
		a, b = b, a
	}
	return [2]*box{a, b}
}

// bows says how far each link bends: parallel ones apart, and those within a row over the boxes between.
func (l *layout) bows(links []fabric.Link) map[fabric.Link]float64 {
	const apart = 20
	parallel := map[[2]*box][]fabric.Link{}
	for _, link := range links {
		parallel[l.ends(link)] = append(parallel[l.ends(link)], link)
	}
	bows := map[fabric.Link]float64{}
	for ends, group := range parallel {
		for i, link := range group {
			bows[link] = apart * (float64(i) - float64(len(group)-1)/2)
			if !l.ring && ends[0].y == ends[1].y {
				bows[link] += 2*boxHeight + apart
			}
		}
	}
	return bows
}

func (l *layout) curve(link fabric.Link, bow, shift float64) string {
	ends := l.ends(link)
	a, b := ends[0].point, ends[1].point
	length := max(1, math.Hypot(b.x-a.x, b.y-a.y))
	aside := func(p point, by float64) string {
		return fmt.Sprintf("%.1f %.1f", p.x+by*(b.y-a.y)/length, p.y-by*(b.x-a.x)/length)
	}
	if bow == 0 {
		return "M" + aside(a, shift) + "L" + aside(b, shift)
	}
	return "M" + aside(a, shift) + "Q" + aside(point{(a.x + b.x) / 2, (a.y + b.y) / 2}, bow+shift) + " " + aside(b, shift)
}
