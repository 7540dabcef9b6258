package model

import (
	"slices"
	"strconv"
	"strings"
)

// A Kind tells apart the objects whose paths look like a tenant's or a network's.
type Kind string

// The kinds. Tenants, networks and ports have none.
const (
	KindRouter Kind = "router"
	KindGroup  Kind = "security-group"
	KindPool   Kind = "public-pool"
)

// A Fault is one thing wrong with an object.
type Fault struct {
	Kind Kind
	// Object is its path; empty for the fabric.
	Object string
	// Field is the key as the file spells it, with an index into a list: mac,
	// ips[1], subnets[0].pool. It is empty for the object as a whole.
	Field   string
	Message string
}

// Error puts the place before the message, unless that quotes it.
func (f Fault) Error() string {
	place := strings.TrimSpace(f.Object + " " + f.Field)
	if place == "" || strings.Contains(f.Message, strconv.Quote(place)) {
		return f.Message
	}
	return strings.TrimSpace(string(f.Kind)+" "+place) + ": " + f.Message
}

// Faults is all that is wrong with a request.
type Faults []Fault

func (fs Faults) Error() string {
	lines := make([]string, len(fs))
	for i, f := range fs {
		lines[i] = f.Error()
	}
	return strings.Join(lines, "\n")
}

// Add records err, unless it is nil.
func (fs *Faults) Add(object, field string, err error) {
	if err != nil {
		*fs = append(*fs, Fault{Object: object, Field: field, Message: err.Error()})
	}
}

// Of returns the faults as those of objects of a kind.
func (fs Faults) Of(kind Kind) Faults {
	fs = slices.Clone(fs)
	for i := range fs {
		fs[i].Kind = kind
	}
	return fs
}

// Item returns the [Fault.Field] of a list's i-th item.
func Item(list string, i int) string { return list + "[" + strconv.Itoa(i) + "]" }

// Err returns the faults as an error, or nil if there are none.
func (fs Faults) Err() error {
	if len(fs) == 0 {
		return nil
	}
	return fs
}
