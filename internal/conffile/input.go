// Package conffile reads the files that weft apply takes, and writes the one
// that weft export prints. docs/file-format.md describes them.
package conffile

import (
	"io"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

// An Input is the configuration that some files describe together.
type Input struct {
	// Config is what could be read. If there are faults it is fit only for a
	// dry run, which finds the rest of them.
	Config *rpc.Config

	reader   yamlfile.Reader
	places   map[spot]yamlfile.Place
	settings map[spot]string // each field's value, to tell a repetition from a conflict
	messages map[spot]any    // of the objects that several documents may describe
	standIns []string        // pairs of a made-up name and the bad one that it stands for
	partial  bool            // a file could not be parsed to its end
}

// A spot is a field of an object, or with no field the object, as in [model.Fault].
type spot struct {
	kind          model.Kind
	object, field string
}

// key returns the spot of one of an object's fields.
func (s spot) key(field string) spot { return spot{s.kind, s.object, field} }

// Read reads and merges the files at paths, where "-" is stdin. progress may be nil.
func Read(paths []string, stdin io.Reader, progress yamlfile.Progress) *Input {
	in := newInput()
	in.reader.Progress = progress
	done := map[string]bool{}
	for _, path := range paths {
		if done[path] {
			continue
		}
		done[path] = true
		in.add(func() []yamlfile.Node {
			if path == "-" {
				return in.reader.Read("<stdin>", stdin)
			}
			return in.reader.ReadFile(path)
		})
	}
	return in
}

// Parse is Read for one file that is open already.
func Parse(name string, file io.Reader) *Input {
	in := newInput()
	in.add(func() []yamlfile.Node { return in.reader.Read(name, file) })
	return in
}

func newInput() *Input {
	return &Input{
		Config:   &rpc.Config{},
		places:   map[spot]yamlfile.Place{},
		settings: map[spot]string{},
		messages: map[spot]any{},
	}
}

func (in *Input) add(read func() []yamlfile.Node) {
	before := len(in.reader.Faults)
	docs := read()
	in.partial = in.partial || len(in.reader.Faults) > before
	for _, doc := range docs {
		doc.Document(yamlfile.Fields{"tenants": in.tenants, "public-pools": in.pools, "fabric": in.fabric})
	}
}

// Faults returns the input's own faults together with those that a server
// found in Config, each at its place, in the order of the files.
func (in *Input) Faults(server model.Faults) yamlfile.Faults {
	faults := slices.Clone(in.reader.Faults)
	known := map[yamlfile.Place]bool{}
	for _, f := range faults {
		known[f.Place] = true
	}
	for _, f := range server {
		_, named := in.places[spot{kind: f.Kind, object: f.Object}]
		place := in.locate(spot{f.Kind, f.Object, f.Field})
		// The server sees bad values too, and misses what could not be parsed.
		if !known[place] && (named || !in.partial) {
			faults = append(faults, yamlfile.Fault{Place: place, Message: f.Error()})
		}
	}
	realNames := strings.NewReplacer(in.standIns...)
	for i := range faults {
		faults[i].Message = realNames.Replace(faults[i].Message)
	}
	return faults.Sorted()
}

// locate returns the place of s, or of the nearest thing around it that the input has.
func (in *Input) locate(s spot) yamlfile.Place {
	for {
		place, ok := in.places[s]
		switch {
		case ok || s == spot{}:
			return place
		case s.field != "":
			s.field = s.field[:max(0, strings.LastIndexAny(s.field, ".["))]
		default:
			s = spot{object: s.object[:max(0, strings.LastIndexByte(s.object, '/'))]}
		}
	}
}
