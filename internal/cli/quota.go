package cli

import (
	"fmt"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
)

// A quotaList is the value of --quota.
type quotaList struct {
	tenant *rpc.Tenant
	fields []string // of the API, for those that were given
}

func (l *quotaList) Type() string   { return "limits" }
func (l *quotaList) String() string { return "" }

func resourceKeys() (keys []string) {
	for r := range model.Resources {
		keys = append(keys, r.String())
	}
	return keys
}

func (l *quotaList) Set(s string) error {
	if strings.EqualFold(s, "none") {
		l.tenant.Quota, l.fields = nil, []string{"quota"}
		return nil
	}
	errForm := fmt.Errorf("write it as RESOURCE=NUMBER or RESOURCE=none, for any of %s; or as none alone", strings.Join(resourceKeys(), ", "))
	if len(words(s)) == 0 {
		return errForm // a script's unset variable must not lift a limit
	}
	quota := l.tenant.GetQuota().Quota()
	for _, item := range words(s) {
		key, value, _ := strings.Cut(strings.ToLower(item), "=")
		r := slices.Index(resourceKeys(), key)
		if r < 0 || value == "" {
			return errForm
		}
		var err error
		if quota[r], err = model.ParseLimit(value); err != nil {
			return err
		}
		l.fields = append(l.fields, "quota."+strings.ReplaceAll(key, "-", "_"))
	}
	l.tenant.Quota = rpc.FromQuota(quota)
	return nil
}

// An amountsRow has null for no limit.
type amountsRow struct {
	Ports          *uint32 `json:"ports"`
	Networks       *uint32 `json:"networks"`
	Routers        *uint32 `json:"routers"`
	SecurityGroups *uint32 `json:"security_groups"`
	Rules          *uint32 `json:"rules"`
	PublicIPs      *uint32 `json:"public_ips"`
}

func newAmountsRow(m *rpc.Amounts) amountsRow {
	if m == nil {
		return amountsRow{}
	}
	return amountsRow{m.Ports, m.Networks, m.Routers, m.SecurityGroups, m.Rules, m.PublicIps}
}

func (r amountsRow) list() []*uint32 {
	return []*uint32{r.Ports, r.Networks, r.Routers, r.SecurityGroups, r.Rules, r.PublicIPs}
}

// usageCells gives each amount, and after a slash its limit if it has one.
func usageCells(usage, quota amountsRow) (cells []string) {
	for i, has := range usage.list() {
		cell := ""
		if has != nil {
			cell = fmt.Sprint(*has)
		}
		if most := quota.list()[i]; most != nil {
			cell += fmt.Sprint("/", *most)
		}
		cells = append(cells, cell)
	}
	return cells
}
