package api

import (
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestTheManualListsEveryMethodWithItsCallers(t *testing.T) {
	_, table, _ := strings.Cut(string(must(os.ReadFile("../../../docs/api.md"))), "## Methods")
	got, want, service := map[string]string{}, map[string]string{}, ""
	for line := range strings.Lines(table) {
		cells := strings.Split(strings.ReplaceAll(line, "`", ""), "|")
		if len(cells) < 4 || !strings.Contains(line, "`") {
			continue
		}
		if name := strings.TrimSpace(cells[1]); name != "" {
			service = name
		}
		for method := range strings.SplitSeq(cells[2], ",") {
			got["/weft.v1."+service+"/"+strings.TrimSpace(method)] = strings.TrimSpace(cells[3])
		}
	}
	for procedure, callers := range access {
		if want[procedure] = strings.ReplaceAll(callers.String(), " or ", ", "); callers == forAnyone {
			want[procedure] = "anyone"
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("the table in docs/api.md (-want +got):\n%s", diff)
	}
}
