package cli

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strings"

	"weft/internal/rpc"
)

type changesResult struct {
	Changed bool        `json:"changed"` // in a dry run, would change
	DryRun  bool        `json:"dry_run"`
	Changes []changeRow `json:"changes"`
}

type changeRow struct {
	Action string     `json:"action"`
	Kind   string     `json:"kind"`
	Name   string     `json:"name"`
	Fields []fieldRow `json:"fields"`
}

type fieldRow struct {
	Field string `json:"field"`
	Old   string `json:"old"`
	New   string `json:"new"`
}

func newChangeRow(c *rpc.Change) changeRow {
	return changeRow{Action: c.GetAction(), Kind: c.GetKind(), Name: c.GetName(), Fields: each(c.GetFields(), func(f *rpc.FieldChange) fieldRow {
		return fieldRow{Field: f.GetField(), Old: f.GetOld(), New: f.GetNew()}
	})}
}

// String puts the change on one line, for grep.
func (c changeRow) String() string {
	line := strings.TrimSpace(c.Action + " " + c.Kind + " " + c.Name)
	if len(c.Fields) == 0 {
		return line
	}
	return line + ": " + strings.Join(each(c.Fields, func(f fieldRow) string {
		if c.Action == "create" {
			return f.Field + " " + f.New
		}
		return fmt.Sprintf("%s %s -> %s", f.Field, cmp.Or(f.Old, "(unset)"), cmp.Or(f.New, "(unset)"))
	}), "; ")
}

func printChanges(w io.Writer, f format, changes []*rpc.Change, dryRun bool) error {
	result := changesResult{Changed: len(changes) > 0, DryRun: dryRun, Changes: each(changes, newChangeRow)}
	return printResult(w, f, result, func() error {
		out := bufio.NewWriter(w)
		for _, c := range result.Changes {
			fmt.Fprintln(out, c)
		}
		switch {
		case !result.Changed:
			fmt.Fprintln(out, "no changes")
		case dryRun:
			fmt.Fprintf(out, "dry run: %s not made\n", count(len(changes), "change"))
		}
		return out.Flush()
	})
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
