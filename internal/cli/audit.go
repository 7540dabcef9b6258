package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/rpc"
)

type auditRow struct {
	Time        string      `json:"time"`
	Who         string      `json:"who"`
	Role        string      `json:"role"`
	Address     string      `json:"address"`
	Method      string      `json:"method"`
	Object      string      `json:"object"`
	Tenant      string      `json:"tenant"`
	Result      string      `json:"result"`
	Error       string      `json:"error"`
	Changes     []changeRow `json:"changes"`
	MoreChanges uint32      `json:"more_changes"`
	Skipped     uint32      `json:"skipped"`
}

var auditView = view[*rpc.AuditEntry, auditRow]{
	row: func(m *rpc.AuditEntry) auditRow {
		return auditRow{
			Time: timeText(m.GetTime()), Who: m.GetWho(), Role: m.GetRole(), Address: m.GetAddress(),
			Method: m.GetMethod(), Object: m.GetObject(), Tenant: m.GetTenant(), Result: m.GetResult(), Error: m.GetError(),
			Changes: each(m.GetChanges(), newChangeRow), MoreChanges: m.GetMoreChanges(), Skipped: m.GetSkipped(),
		}
	},
	heads: []string{"TIME", "WHO", "ROLE", "FROM", "METHOD", "OBJECT", "RESULT", "DETAIL"},
	cells: func(r auditRow) []string {
		return each([]string{r.Time, r.Who, r.Role, r.Address, r.Method, cmp.Or(r.Object, r.Tenant), r.Result, r.detail()}, printable)
	},
}

// detail gives the fields of a single change, and the names of the first of several.
func (r auditRow) detail() string {
	const most = 3
	var parts []string
	switch all := len(r.Changes) + int(r.MoreChanges); {
	case r.Error != "":
		return r.Error
	case all == 1 && r.Changes[0].Name == strings.ToLower(r.Object):
		for _, f := range r.Changes[0].Fields {
			parts = append(parts, f.Field+"="+f.New)
		}
	default:
		for _, c := range r.Changes[:min(len(r.Changes), most)] {
			parts = append(parts, strings.TrimSpace(c.Action+" "+c.Kind+" "+c.Name))
		}
		if all > len(parts) {
			parts = append(parts, fmt.Sprint(all-len(parts), " more"))
		}
	}
	return strings.Join(parts, "; ")
}

// printable quotes what could forge a line, or steer a terminal.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit [PATH]",
		Short: "Show who changed what, and who was refused",
		Long: `Show the latest writes by users, joins, backups and refusals, the oldest first.
With a path, only those about that object or what is below it. A tenant's
credential sees only that tenant's. JSON has the old and new value of each field.`,
		Example: `  weft audit acme/web --since 24h
  weft audit --who alice --refused -o json`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completePath(portPath, false),
	}
	var since, until moment
	req := &rpc.ListAuditRequest{}
	cmd.Flags().StringVar(&req.Who, "who", "", "only the calls of the credential, host or token with this `name`")
	cmd.Flags().Var(&since, "since", "only from this `time` on: 2h for two hours ago, 2026-03-01, or 2026-03-01T09:30:00Z")
	cmd.Flags().Var(&until, "until", "only before this `time`")
	cmd.Flags().BoolVar(&req.Refused, "refused", false, "only the calls that were refused, or failed")
	limit := cmd.Flags().Int("limit", 100, "show the latest `N` entries")
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *limit < 1 {
			return usageError{fmt.Errorf("--limit %d leaves nothing to show: give one such as 100", *limit)}
		}
		req.Path, req.Since, req.Until = strings.TrimSuffix(cmd.Flags().Arg(0), "/"), since.at, until.at
		entries, err := listAudit(cmd.Context(), req, *limit)
		if err != nil {
			return err
		}
		slices.Reverse(entries)
		return auditView.printAll(cmd.OutOrStdout(), *output, entries)
	}
	return cmd
}

func listAudit(ctx context.Context, req *rpc.ListAuditRequest, limit int) (entries []*rpc.AuditEntry, _ error) {
	const page = 1000
	for {
		req.Limit = uint32(min(limit-len(entries), page))
		resp, err := askAccess(ctx, rpc.AccessServiceClient.ListAudit, req)
		if entries = append(entries, resp.GetEntries()...); len(resp.GetEntries()) < page || len(entries) == limit {
			return entries, err
		}
		req.Until = entries[len(entries)-1].GetTime()
	}
}

// A moment is a flag for a time, which is local unless it names a zone.
type moment struct{ at *timestamppb.Timestamp }

func (m *moment) String() string { return timeText(m.at) }
func (m *moment) Type() string   { return "time" }

func (m *moment) Set(s string) error {
	if ago, err := time.ParseDuration(s); err == nil {
		m.at = timestamppb.New(time.Now().Add(-ago.Abs()))
		return nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, s, time.Local); err == nil {
			m.at = timestamppb.New(t)
			return nil
		}
	}
	return errors.New("write how long ago, as in 48h, or a time, as in 2026-03-01 or 2026-03-01T09:30:00Z")
}
