// Package cabling reads a topology from the files that people keep it in: weft's
// own, a Graphviz cabling file or a containerlab file. It also compares a topology
// with what the hosts hear from their switches.
package cabling

import (
	"crypto/sha256"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"weft/encap"
	"weft/fabric"
	"weft/internal/conffile"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/yamlfile"
)

const maxSize = 64 << 20

// A File is a fabric that has passed [modes.Check].
type File struct {
	Fabric model.Fabric
	// Foreign says that the file is not weft's, and so has only a topology.
	Foreign bool
	// Explain turns faults of Fabric into an error that has their lines.
	Explain func(model.Faults) error
}

// Read tells the kind of a file by what is in it. The error has each fault on a line.
func Read(name string, in io.Reader) (*File, error) {
	data, err := io.ReadAll(io.LimitReader(in, maxSize+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: cannot read the file: %w", name, err)
	case len(data) > maxSize:
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d MiB", name, maxSize>>20)
	}
	text := yamlfile.Decode(data)
	if ext := strings.ToLower(filepath.Ext(name)); ext == ".dot" || ext == ".gv" || dotStart.MatchString(text) {
		return readDOT(name, text)
	}
	var reader yamlfile.Reader
	for _, doc := range reader.Read(name, strings.NewReader(text)) {
		if topology, ok := children(doc)["topology"]; ok {
			return readContainerlab(name, &reader, topology)
		}
	}
	return readOwn(name, text)
}

func readOwn(name, text string) (*File, error) {
	in := conffile.Parse(name, strings.NewReader(text))
	f, faults := in.Config.GetFabric().Model()
	if err := in.Faults(append(faults, modes.Check(f)...)).Err(); err != nil {
		return nil, err
	}
	if in.Config.GetFabric() == nil {
		return nil, fmt.Errorf("%s: there is no fabric in it: give a file with a fabric section, a Graphviz file or a containerlab file", name)
	}
	return &File{Fabric: f, Explain: func(faults model.Faults) error { return in.Faults(faults).Err() }}, nil
}

// FillMACs gives a MAC to each edge switch that has none: the one that it has in
// known, or else a local one that follows from its name. It returns the switches
// for which it made one up.
func (f *File) FillMACs(known fabric.Topology) (madeUp []string) {
	t := &f.Fabric.Topology
	edges := t.Edges()
	t.Switches = slices.Clone(t.Switches)
	for i, s := range t.Switches {
		if !s.MAC.IsZero() || !slices.ContainsFunc(edges, func(e fabric.Switch) bool { return e.Name == s.Name }) {
			continue
		}
		if old, _ := known.Switch(s.Name); !old.MAC.IsZero() {
			t.Switches[i].MAC = old.MAC
			continue
		}
		sum := sha256.Sum256([]byte(s.Name))
		sum[0] = 0x02
		t.Switches[i].MAC, madeUp = encap.MAC(sum[:len(encap.MAC{})]), append(madeUp, s.Name)
	}
	// With MACs all round, one that a switch had alone would no longer make it an edge.
	if len(t.Edges()) != len(edges) {
		for i := range t.Switches {
			t.Switches[i].Role = fabric.RoleEdge
		}
	}
	return madeUp
}
