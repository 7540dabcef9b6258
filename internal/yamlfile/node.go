package yamlfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
)

// A Node is a value, a list or a mapping. Asked for what it is not, it records
// a fault with its Reader and gives nothing.
type Node struct {
	Place Place
	yaml  *yaml.Node // never an alias
}

func (f *file) node(n *yaml.Node) Node {
	place := Place{f, n.Line, n.Column}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	return Node{place, n}
}

// Faultf records a fault at the node's place.
func (n Node) Faultf(format string, args ...any) {
	n.Place.file.fault(n.Place.line, n.Place.column, fmt.Sprintf(format, args...))
}

// IsEmpty reports whether nothing is written, or YAML's word for nothing.
func (n Node) IsEmpty() bool { return n.yaml.Kind == yaml.ScalarNode && n.yaml.ShortTag() == "!!null" }

// IsMapping reports whether the node is made of keys and values.
func (n Node) IsMapping() bool { return n.yaml.Kind == yaml.MappingNode }

// IsList reports whether the node is written as a list.
func (n Node) IsList() bool { return n.yaml.Kind == yaml.SequenceNode }

func (n Node) describe() string {
	switch n.yaml.Kind {
	case yaml.MappingNode:
		return "keys and values"
	case yaml.SequenceNode:
		return "a list"
	default:
		return fmt.Sprintf("%.80q", n.yaml.Value)
	}
}

// Text returns a single value as it is written, without space around it.
func (n Node) Text() (text string, ok bool) {
	switch {
	case n.yaml.Kind != yaml.ScalarNode:
		n.Faultf("expected one value, found %s", n.describe())
	case strings.ContainsRune(n.yaml.Value, utf8.RuneError):
		n.Faultf("%s is in an unknown encoding: save the file as UTF-8", n.describe())
	default:
		return strings.TrimSpace(n.yaml.Value), true
	}
	return "", false
}

// List returns a list's items. Anything else stands for a list of one.
func (n Node) List() []Node {
	if n.IsEmpty() {
		return nil
	}
	if n.yaml.Kind != yaml.SequenceNode {
		return []Node{n}
	}
	items := make([]Node, len(n.yaml.Content))
	for i, item := range n.yaml.Content {
		items[i] = n.Place.file.node(item)
	}
	return items
}

// An Entry is a key with its value.
type Entry struct {
	Name       string // the key's text
	Duplicate  bool   // the key came before, which has been recorded as a fault
	Key, Value Node
}

// Entries returns a mapping's entries, followed by those that its merge keys
// (<<) bring and that it does not override. A key that comes twice, in any
// letter case, is a fault; both entries are returned, since both may hold more.
func (n Node) Entries() []Entry {
	if n.IsEmpty() {
		return nil
	}
	if !n.IsMapping() {
		n.Faultf(`expected lines of the form "key: value", found %s`, n.describe())
		return nil
	}
	var merged []Node
	entries := make([]Entry, 0, len(n.yaml.Content)/2)
	seen := make(map[string]Place, cap(entries))
	for pair := range slices.Chunk(n.yaml.Content, 2) {
		key, value := n.Place.file.node(pair[0]), n.Place.file.node(pair[1])
		if key.yaml.ShortTag() == "!!merge" {
			merged = append(merged, value.List()...)
			continue
		}
		name, ok := key.Text()
		if !ok {
			continue
		}
		first, twice := seen[strings.ToLower(name)]
		if twice {
			key.Faultf("duplicate key %.80q: it is also at %s; keep one of them", name, first)
		} else {
			seen[strings.ToLower(name)] = key.Place
		}
		entries = append(entries, Entry{Name: name, Duplicate: twice, Key: key, Value: value})
	}
	for _, from := range merged {
		for _, e := range from.Entries() {
			if _, overridden := seen[strings.ToLower(e.Name)]; !overridden {
				seen[strings.ToLower(e.Name)] = e.Key.Place
				entries = append(entries, e)
			}
		}
	}
	return entries
}

// Fields says how to read the value of each key that a mapping may have.
type Fields map[string]func(Node)

// Fields reads a mapping whose keys are known, in any letter case. A key with
// an empty value counts as absent.
func (n Node) Fields(fields Fields) {
	given := map[string]bool{}
	var unknown []Entry
	for _, e := range n.Entries() {
		key := strings.ToLower(e.Name)
		read, known := fields[key]
		if !known {
			unknown = append(unknown, e)
		} else if given[key] = true; !e.Value.IsEmpty() {
			read(e.Value)
		}
	}
	for _, e := range unknown {
		key, slip := fields.nearest(e.Name)
		if !slip {
			e.Key.Faultf("unknown key %.80q: the nearest is %q; the keys here are %s", e.Name, key, strings.Join(fields.keys(), ", "))
			continue
		}
		e.Key.Faultf("unknown key %.80q: did you mean %q?", e.Name, key)
		// Reading on as if so finds the faults below, and none that the slip alone causes.
		if !given[key] && !e.Value.IsEmpty() {
			given[key] = true
			fields[key](e.Value)
		}
	}
}

// Document is Fields for the top of a document, which may also have a version.
// The keys of a newer version are not judged.
func (n Node) Document(fields Fields) {
	for _, e := range n.Entries() {
		if strings.EqualFold(e.Name, "version") && !e.Value.IsEmpty() && e.Value.isNewerVersion() {
			return
		}
	}
	fields["version"] = func(Node) {}
	n.Fields(fields)
}

func (n Node) isNewerVersion() bool {
	text, ok := n.Text()
	version, err := strconv.ParseFloat(text, 64)
	switch {
	case !ok || version == 1:
	case err == nil && version > 1:
		n.Faultf("version %.80q is newer than this weft, which reads version 1: upgrade weft", text)
		return true
	default:
		n.Faultf("%.80q is not a version of this file: use 1", text)
	}
	return false
}
