package cli

import (
	"encoding/json"
	"errors"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v4"

	"weft/internal/yamlfile"
)

// A format is the value of -o.
type format string

const (
	formatTable format = "table"
	formatJSON  format = "json"
	formatYAML  format = "yaml"
)

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "format" }

func (f *format) Set(s string) error {
	switch v := format(strings.ToLower(s)); v {
	case formatTable, formatJSON, formatYAML:
		*f = v
		return nil
	}
	return errors.New("use table, json or yaml")
}

// formatFlag gives cmd the -o flag.
func formatFlag(cmd *cobra.Command) *format {
	f := formatTable
	cmd.Flags().VarP(&f, "output", "o", "print as table, json or yaml")
	completeFlag(cmd, "output", string(formatTable), string(formatJSON), string(formatYAML))
	return &f
}

// printResult writes a command's result in format f. JSON and YAML both follow
// the result's json tags; for people, there is text.
func printResult[Result any](w io.Writer, f format, result Result, text func() error) error {
	if f == formatTable {
		return text()
	}
	out, err := json.MarshalIndent(result, "", "  ")
	if err != nil {
		return err
	}
	out = append(out, '\n')
	if f == formatYAML {
		if out, err = jsonToYAML(out); err != nil {
			return err
		}
	}
	_, err = w.Write(out)
	return err
}

// printList writes rows as an array, or as a table under the given heads.
func printList[Row any](w io.Writer, f format, rows []Row, heads []string, cells func(Row) []string) error {
	if rows == nil {
		rows = []Row{} // not null
	}
	return printResult(w, f, rows, func() error {
		table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
		_, err := io.WriteString(table, tableLine(heads))
		for i := 0; err == nil && i < len(rows); i++ {
			_, err = io.WriteString(table, tableLine(cells(rows[i])))
		}
		return errors.Join(err, table.Flush())
	})
}

// tableLine marks empty cells, so that awk finds the same columns in each line.
func tableLine(cells []string) string {
	for i, cell := range cells {
		if cell == "" {
			cells[i] = "-"
		}
	}
	return strings.Join(cells, "\t") + "\n"
}

// jsonToYAML keeps the order of the keys.
func jsonToYAML(text []byte) ([]byte, error) {
	var doc yaml.Node
	if err := yaml.Load(text, &doc); err != nil {
		return nil, err
	}
	var toBlock func(n *yaml.Node)
	toBlock = func(n *yaml.Node) {
		if n.Kind != yaml.ScalarNode || !yamlfile.NeedsQuotes(n.Value) {
			n.Style = 0
		}
		for _, child := range n.Content {
			toBlock(child)
		}
	}
	toBlock(&doc)
	return yaml.Dump(&doc)
}
