package plan

import (
	"errors"
	"strings"
	"testing"
)

func TestQuotas(t *testing.T) {
	const rules = "security-groups: {g: {ingress: [{}, {protocol: tcp}], egress: {}}}"
	three := ports("p: , q: , r: ")
	// The last file is refused with a fault that starts so, or with "" accepted.
	for _, tt := range []struct {
		want  string
		files []string
	}{
		{"", []string{"quota: {ports: 3}, " + three}},
		{"t quota.ports: the tenant has 0, and would have 3, but may have 2", []string{"quota: {ports: 2}, " + three}},
		{"t quota.ports: the tenant has 3, and would have 4", []string{"quota: {ports: 3}, " + three, ports("s: ")}},
		{"t quota.networks", []string{"quota: {networks: 0}", three}},
		{"t quota.routers", []string{"quota: {routers: 1}", "routers: {r: , s: }"}},
		{"t quota.security-groups", []string{"quota: {security-groups: 0}", rules}},
		{"t quota.rules: the tenant has 0, and would have 3", []string{"quota: {rules: 2}", rules}},
		{"t quota.public-ips: the tenant has 0, and would have 2", []string{"quota: {public-ips: 1}|x: {subnets: [192.0.2.0/24, '2001:db8::/64']}", ports("p: {public-ips: x}")}},
		{"", []string{"quota: {ports: 3}, " + three, "!" + ports("s: , t: , u: ")}},
		{"", []string{"quota: {rules: 3}, " + rules, "!" + strings.Replace(rules, "{g:", "{h:", 1)}},
		{"", []string{"quota: {ports: 0}", "quota: {ports: 3}, " + three}},
		{"", []string{"quota: {ports: 0}", "quota: {}", three}},
		{"", []string{three, "quota: {ports: 1}", ports("p: {source-check: log}"), "!" + ports("p: , s: ")}},
		{"t quota.ports: the tenant has 3, and would have 4, but may have 1", []string{three, "quota: {ports: 1}", "dscp: 1", ports("s: ")}},
	} {
		last := len(tt.files) - 1
		_, err := Make(appliedFiles(t, tt.files[:last]), file(tt.files[last]))
		over, _ := errors.AsType[OverQuota](err)
		if tt.want == "" && err != nil || tt.want != "" && (len(over.Faults) != 1 || !strings.HasPrefix(err.Error(), tt.want)) {
			t.Errorf("%q: got %v, want %q", tt.files, err, tt.want)
		}
	}
}
