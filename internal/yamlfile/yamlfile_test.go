package yamlfile

import (
	"encoding/binary"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode/utf16"

	"go.yaml.in/yaml/v4"
	"pgregory.net/rapid"
)

// flatten writes a node in flow style, as the reader sees it.
func flatten(n Node) string {
	var parts []string
	switch n.yaml.Kind {
	case yaml.MappingNode:
		for _, e := range n.Entries() {
			parts = append(parts, e.Name+": "+flatten(e.Value))
		}
		return "{" + strings.Join(parts, ", ") + "}"
	case yaml.SequenceNode:
		for _, item := range n.List() {
			parts = append(parts, flatten(item))
		}
		return "[" + strings.Join(parts, ", ") + "]"
	default:
		text, _ := n.Text()
		return text
	}
}

// readAll returns a file's documents, or else its faults.
func readAll(in io.Reader) string {
	var r Reader
	var docs []string
	for _, doc := range r.Read("f", in) {
		docs = append(docs, flatten(doc))
	}
	if err := r.Faults.Err(); err != nil {
		return err.Error()
	}
	return strings.Join(docs, " --- ")
}

func inUTF16(s string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func nested(depth int, core string) string {
	return strings.Repeat("[", depth) + core + strings.Repeat("]", depth)
}

func laughs() string {
	text := "a0: &a0 []\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	return text
}

var readTests = []struct{ name, text, want string }{
	{"text, not types", "no: [010, 1e3, off, 52:54:00:12:34:56, 0x1f]\nnull: 1.10", "{no: [010, 1e3, off, 52:54:00:12:34:56, 0x1f], null: 1.10}"},
	{"empty documents", "---\n# nothing\n---\na: 1\n---\n~\n---\nb: 2\n...\n", "{a: 1} --- {b: 2}"},
	{"BOM and CRLF", "\ufeffa: 1\r\nb: 2\r\n", "{a: 1, b: 2}"},
	{"CR", "a: 1\rb: 2\r", "{a: 1, b: 2}"},
	{"no-break spaces", "a:\n\u00a0\u00a0b:\u00a01", "{a: {b: 1}}"},
	{"Markdown", "```yaml\na: 1\n```", "f:1:1: not valid YAML: the line is a Markdown fence: remove it"},
	{"joined files", "\ufeffa: 1\n\ufeffb: 2\n", "{a: 1, b: 2}"},
	{"UTF-16LE", inUTF16("\ufeffa: é😀\r\n", binary.LittleEndian), "{a: é😀}"},
	{"UTF-16BE", inUTF16("\ufeffa: é😀\r\n", binary.BigEndian), "{a: é😀}"},
	{"UTF-16LE without BOM", inUTF16("a: 1", binary.LittleEndian), "{a: 1}"},
	{"UTF-16BE without BOM", inUTF16("a: 1", binary.BigEndian), "{a: 1}"},
	{"UTF-16 cut short", inUTF16("a: 12", binary.LittleEndian)[:9], "f:1:4: \"1\ufffd\" is in an unknown encoding: save the file as UTF-8"},
	{"Latin-1 in a comment", "a: 1 # caf\xe9", "{a: 1}"},
	{"Latin-1 in a value", "a: caf\xe9", "f:1:4: \"caf\ufffd\" is in an unknown encoding: save the file as UTF-8"},
	{"control character", "a: 1\né: \x1b", "f:2:4: U+001B is a control character: remove it, or save the file as UTF-8 text"},
	{"merge keys", "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], X: 3}", "{a: {x: 1, y: 1}, b: {y: 2, z: 2}, c: {X: 3, y: 1, z: 2}}"},
	{"merge of a value", "<<: a", `f:1:5: expected lines of the form "key: value", found "a"`},
	{"duplicate key", "web: 1\nWeb: 2", `f:2:1: duplicate key "Web": it is also at f:1:1; keep one of them`},
	{"fault under an anchor", "a: &a {x: 1, x: 2}\nb: *a", `f:1:14: duplicate key "x": it is also at f:1:8; keep one of them`},
	{"list as key", "[a]: 1", "f:1:1: expected one value, found a list"},
	{"tab", "a:\n\tb: 1", "f:2:1: not valid YAML: the line is indented with a tab: use spaces"},
	{"open list", "a: [1,\n  2\nb: 3", "f:3:2: not valid YAML: did not find expected ',' or ']' (while parsing a flow sequence that starts on line 1)"},
	{"unknown anchor", "a: *b", "f:1:4: not valid YAML: unknown anchor 'b' referenced"},
	{"alias of itself", "a: &a [*a]", "f:1:8: the alias *a is part of what it stands for"},
	{"deepest", nested(32, "x"), nested(32, "x")},
	{"too deep", nested(1<<20, "x"), "f:1:33: nested deeper than the limit of 32 levels"},
	{"too deep in two styles", "- " + nested(32, "x"), "f:1:35: nested deeper than the limit of 32 levels"},
	{"too deep by an alias", "- &a " + nested(20, "x") + "\n- " + nested(20, "*a"), "f:2:23: nested deeper than the limit of 32 levels"},
	{"billion laughs", laughs(), "f:8:30: the aliases expand to more than the limit of 64 MiB"},
}

func TestRead(t *testing.T) {
	for _, tt := range readTests {
		t.Run(tt.name, func(t *testing.T) {
			if got := readAll(strings.NewReader(tt.text)); got != tt.want {
				t.Errorf("got  %s\nwant %s", got, tt.want)
			}
		})
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestEndlessInputIsRefused(t *testing.T) {
	if got, want := readAll(endless{}), "f: the file is larger than the limit of 64 MiB: split it"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestQuote(t *testing.T) {
	for _, s := range []string{"", "no", "Off", "y", "null", "~", "010", "1e3", "e3", "0x1f", "1_0", "2026-01-02", "52:54:00:12:34:56", "fd00::", "<<", "a: b"} {
		if !NeedsQuotes(s) {
			t.Errorf("%q is left bare", s)
		}
	}
	for _, s := range []string{"web1", "acme/web", "nobody", "10.0.1.0/24", "10.0.1.1-10.0.1.9"} {
		if NeedsQuotes(s) {
			t.Errorf("%q is quoted", s)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		s := rapid.OneOf(rapid.String(), rapid.StringMatching(`[0-9a-fnoxyNO:._-]{1,8}`)).Draw(t, "s")
		var got []any
		if err := yaml.Load([]byte("["+Quote(s)+"]"), &got); err != nil || len(got) != 1 || got[0] != s {
			t.Fatalf("%s reads as %#v, %v", Quote(s), got, err)
		}
	})
}

func FuzzRead(f *testing.F) {
	for _, tt := range readTests {
		f.Add(tt.text[:min(len(tt.text), 200)])
	}
	f.Fuzz(func(t *testing.T, text string) {
		var r Reader
		for _, doc := range r.Read("f", strings.NewReader(text)) {
			flatten(doc)
		}
		for _, fault := range r.Faults {
			if fault.Place.line < 1 || fault.Place.column < 1 || strings.Contains(fault.Message, "\n") {
				t.Errorf("not one line with a place: %v", fault)
			}
		}
	})
}
