package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestHelpStaysText(t *testing.T) {
	cmd := &cobra.Command{Use: "weft", Short: ".so first", Long: "Reads WEFT_<FLAG>, and\n.config\\fB.\n\n'Quoted'", Example: "  weft --to ~"}
	cmd.Flags().StringP("to", "t", "here", "the `place`")
	got := string(page(cmd))
	for _, want := range []string{
		`\- \&.so first`,
		"Reads WEFT_<FLAG>, and\n\\&.config\\efB.\n.PP\n\\(aqQuoted\\(aq\n",
		`\fB\-t, \-\-to\fR \fIplace\fR` + "\nthe place (default: here)\n",
		`weft \-\-to \(ti`,
	} {
		if !strings.Contains(got, want) {
			t.Errorf("the page lacks %q:\n%s", want, got)
		}
	}
}
