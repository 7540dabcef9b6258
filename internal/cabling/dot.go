package cabling

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"gonum.org/v1/gonum/graph/formats/dot"
	"gonum.org/v1/gonum/graph/formats/dot/ast"

	"weft/fabric"
)

// The parser needs many times a file's size in memory.
const (
	maxDOTSize  = 8 << 20
	maxDOTDepth = 32
)

const dotComment = `/\*(?s:.*?)\*/|(?m://.*$|#.*$)`

var (
	dotStart = regexp.MustCompile(`^(?:\s|` + dotComment + `)*(?i:(strict\s+)?(di)?graph)\b[^:]`)
	dotToken = regexp.MustCompile(dotComment + `|"(?s:[^"\\]|\\.)*"|[\w.\x{80}-\x{10ffff}]+|[{}]`)
	dotError = regexp.MustCompile(`(?s)(\d+:\d+): error: (.*)`)
)

// readDOT reads a Graphviz file in which each edge is a cable, as in
// "leaf1":"swp49" -- "spine1":"swp1".
func readDOT(name, text string) (*File, error) {
	if len(text) > maxDOTSize {
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d MiB for Graphviz", name, maxDOTSize>>20)
	}
	r := &dotReader{sketch: newSketch(name), line: 1}
	if err := r.scan(text); err != nil {
		return nil, err
	}
	if len(r.words) == 0 {
		return r.finish()
	}
	// The parser takes no U+FFFD, which Decode leaves for a byte of another encoding.
	file, err := dot.ParseString(strings.ReplaceAll(text, string(utf8.RuneError), "?") + "\n")
	if err != nil {
		if parts := dotError.FindStringSubmatch(err.Error()); parts != nil {
			problem := strings.Replace(parts[2], "graphx", "graph", 1) // the parser's own name for the keyword
			return nil, fmt.Errorf("%s:%s: not valid Graphviz: %.200s; a name that has - or /, or is a keyword, needs quotes", name, parts[1], problem)
		}
		return nil, fmt.Errorf("%s: not valid Graphviz: %w", name, err)
	}
	for _, g := range file.Graphs {
		r.statements(g.Stmts, nil)
	}
	return r.finish()
}

// A dotReader walks the syntax tree, which has no lines. It finds them by
// following along in the file's words.
type dotReader struct {
	*sketch
	words []word
	line  int
}

type word struct {
	text string
	line int
}

func (r *dotReader) scan(text string) error {
	line, at, depth := 1, 0, 0
	for _, span := range dotToken.FindAllStringIndex(text, -1) {
		line, at = line+strings.Count(text[at:span[0]], "\n"), span[0]
		switch token := text[span[0]:span[1]]; token[0] {
		case '/', '#':
		case '}':
			depth = max(0, depth-1)
		case '{':
			if depth++; depth > maxDOTDepth {
				return fmt.Errorf("%s:%d: nested deeper than the limit of %d levels", r.file, line, maxDOTDepth)
			}
		default:
			r.words = append(r.words, word{token, line})
		}
	}
	return nil
}

// read moves on to an identifier, and returns its text.
func (r *dotReader) read(id string) string {
	const lookahead = 256
	if i := slices.IndexFunc(r.words[:min(len(r.words), lookahead)], func(w word) bool { return w.text == id }); i >= 0 {
		r.line, r.words = r.words[i].line, r.words[i+1:]
	}
	if len(id) > 1 && id[0] == '"' {
		id = strings.ReplaceAll(id[1:len(id)-1], `\"`, `"`)
	}
	return strings.TrimSpace(id)
}

func (r *dotReader) place() string { return fmt.Sprintf("%s:%d", r.file, r.line) }

type attribute struct{ key, value string }

func (r *dotReader) attributes(attrs []*ast.Attr) (all []attribute) {
	for _, a := range attrs {
		all = append(all, attribute{r.read(a.Key), r.read(a.Val)})
	}
	return all
}

// statements reads a graph's or a subgraph's, whose new nodes have some attributes by default.
func (r *dotReader) statements(stmts []ast.Stmt, defaults []attribute) {
	for _, stmt := range stmts {
		switch stmt := stmt.(type) {
		case *ast.Attr:
			r.attributes([]*ast.Attr{stmt})
		case *ast.AttrStmt:
			if attrs := r.attributes(stmt.Attrs); stmt.Kind == ast.NodeKind {
				defaults = overlay(attrs, defaults)
			}
		case *ast.Subgraph:
			r.statements(stmt.Stmts, defaults)
		case *ast.NodeStmt:
			name := r.read(stmt.Node.ID)
			r.declare(name, r.place(), r.attributes(stmt.Attrs), defaults)
		case *ast.EdgeStmt:
			r.edges(stmt, defaults)
		}
	}
}

// overlay keeps only what describe reads, so that a file cannot make the list grow.
func overlay(over, under []attribute) (all []attribute) {
	for _, key := range []string{"weft.role", "function", "role", "weft.mac", "mac"} {
		is := func(a attribute) bool { return strings.EqualFold(a.key, key) }
		for _, from := range [][]attribute{over, under} {
			if i := slices.IndexFunc(from, is); i >= 0 {
				all = append(all, from[i])
				break
			}
		}
	}
	return all
}

func (r *dotReader) declare(name, place string, attrs, defaults []attribute) {
	if r.byName[name] != nil {
		defaults = nil
	}
	n := r.node(name, place)
	for _, a := range overlay(attrs, defaults) {
		r.describe(n, a.key, a.value, place)
	}
}

func (r *dotReader) edges(stmt *ast.EdgeStmt, defaults []attribute) {
	vertices := []ast.Vertex{stmt.From}
	for e := stmt.To; e != nil; e = e.To {
		vertices = append(vertices, e.Vertex)
	}
	var ends []fabric.End
	for _, v := range vertices {
		n, ok := v.(*ast.Node)
		if !ok {
			r.faultf(r.place(), `an edge to a group of nodes names no ports: write each cable as in "leaf1":"swp49" -- "spine1":"swp1"`)
			return
		}
		// The port may be inside the quotes too.
		end := fabric.ParseEnd(r.read(n.ID))
		if n.Port != nil {
			end.Port = r.read(n.Port.ID)
		}
		r.declare(end.Node, r.place(), nil, defaults)
		ends = append(ends, end)
	}
	place := r.place()
	for _, a := range r.attributes(stmt.Attrs) {
		switch first, last := &ends[0], &ends[len(ends)-1]; a.key {
		case "tailport":
			first.Port = cmp.Or(first.Port, a.value)
		case "headport":
			last.Port = cmp.Or(last.Port, a.value)
		}
	}
	for i := range ends[1:] {
		r.cables = append(r.cables, cable{fabric.Link{A: ends[i], B: ends[i+1]}, place})
	}
}
