package yamlfile

import (
	"maps"
	"slices"
	"strings"
)

// nearest returns the known key that is most like an unknown one, and whether
// the difference looks like a slip of the finger.
func (fields Fields) nearest(unknown string) (key string, slip bool) {
	const longest = 40 // of any key worth comparing
	unknown = strings.ToLower(unknown[:min(len(unknown), longest)])
	key = slices.MinFunc(fields.keys(), func(a, b string) int { return distance(unknown, a) - distance(unknown, b) })
	return key, distance(unknown, key) <= min(2, (len(key)+1)/3)
}

func (fields Fields) keys() []string { return slices.Sorted(maps.Keys(fields)) }

// distance counts the bytes to insert, delete or replace to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
