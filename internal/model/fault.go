package model

import (
	"strconv"
	"strings"
)

// A Fault is one thing wrong with an object.
type Fault struct {
	// Object is the path of the tenant, network or port; empty for the fabric.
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
	return place + ": " + f.Message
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

// Err returns the faults as an error, or nil if there are none.
func (fs Faults) Err() error {
	if len(fs) == 0 {
		return nil
	}
	return fs
}
