package yamlfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// advice names the known key that is nearest to an unknown one. Unless that
// looks like a slip of the finger, it lists the others too.
func (fields Fields) advice(unknown string) string {
	const longest = 40 // of any key worth comparing
	unknown = strings.ToLower(unknown[:min(len(unknown), longest)])
	keys := slices.Sorted(maps.Keys(fields))
	nearest := slices.MinFunc(keys, func(a, b string) int { return distance(unknown, a) - distance(unknown, b) })
	if len(keys) == 1 || distance(unknown, nearest) <= min(2, len(nearest)-1) {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return fmt.Sprintf("the nearest is %q; the keys here are %s", nearest, strings.Join(keys, ", "))
}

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
