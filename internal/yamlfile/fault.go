package yamlfile

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

// A Place is where something stands in the input. The zero Place is nowhere.
type Place struct {
	file         *file
	line, column int // from 1; 0 for the file as a whole
}

func (p Place) String() string {
	if p.line == 0 {
		return p.file.name
	}
	return fmt.Sprintf("%s:%d:%d", p.file.name, p.line, p.column)
}

// Line returns the line, from 1; 0 for the file as a whole.
func (p Place) Line() int { return p.line }

func (p Place) compare(q Place) int {
	return cmp.Or(cmp.Compare(p.fileOrder(), q.fileOrder()), cmp.Compare(p.line, q.line), cmp.Compare(p.column, q.column))
}

func (p Place) fileOrder() int {
	if p.file == nil {
		return math.MaxInt
	}
	return p.file.order
}

// A Fault is one thing wrong with the input.
type Fault struct {
	Place   Place
	Message string
}

func (f Fault) Error() string {
	if f.Place == (Place{}) {
		return f.Message
	}
	return f.Place.String() + ": " + f.Message
}

// Faults is all that is wrong with the input, one fault a line.
type Faults []Fault

func (fs Faults) Error() string {
	lines := make([]string, len(fs))
	for i, f := range fs {
		lines[i] = f.Error()
	}
	return strings.Join(lines, "\n")
}

// Sorted returns the faults in the order of the input. What aliases made the
// reader find several times is listed once.
func (fs Faults) Sorted() Faults {
	return slices.Compact(slices.SortedFunc(slices.Values(fs), func(a, b Fault) int {
		return cmp.Or(a.Place.compare(b.Place), cmp.Compare(a.Message, b.Message))
	}))
}

// Err returns the sorted faults as an error, or nil if there are none.
func (fs Faults) Err() error {
	if len(fs) == 0 {
		return nil
	}
	return fs.Sorted()
}
