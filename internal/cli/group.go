package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/rpc"
)

var groupKind = kind[*rpc.SecurityGroup, groupRow]{name: "security-group", path: "acme/web", labels: groupPath, view: groupView}

const ruleHelp = `A rule has the file's keys, as KEY=VALUE[,VALUE...] with commas or spaces between
them: protocol, dst-ports, and from and from-group for ingress, or to and
to-group for egress. What it leaves out, it does not restrict.`

func groupCommand() *cobra.Command {
	return family("security-group", "Create, change or delete a security group", "  weft security-group create acme/web --ingress protocol=tcp,dst-ports=80,443",
		groupCreateCommand(),
		groupSetCommand(),
		groupKind.deleteIfCommand("Delete a security group that nothing uses", func(ctx context.Context, path string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteSecurityGroup, &rpc.DeleteSecurityGroupRequest{Name: path, Version: version})
			return err
		}))
}

func groupCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH",
		Short: "Make a security group, and its tenant if that is missing",
		Long: `Make a security group. Its ports accept only what a rule allows, and replies.
What they send is open until one of their groups has egress rules.

` + ruleHelp,
		Example: `  weft security-group create acme/web --ingress protocol=tcp,dst-ports=80,443 --ingress from-group=web
  weft security-group create acme/db --ingress 'protocol=tcp dst-ports=5432 from-group=web' --egress to=10.0.0.0/16`,
	}
	m := ruleFlags(cmd, "", "an %s `rule`; may be repeated")
	return groupKind.command(cmd, func(ctx context.Context, path string) (*rpc.SecurityGroup, error) {
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.CreateSecurityGroup, &rpc.CreateSecurityGroupRequest{SecurityGroup: m})
		return resp.GetSecurityGroup(), err
	})
}

func groupSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH",
		Short: "Add, remove or replace a security group's rules",
		Long: `Change a security group's rules, also for the connections that are open.

--ingress and --egress replace the whole list, and "" empties it. The flags that
add and remove keep the rest of it; removals come first.

` + ruleHelp,
		Example: `  weft security-group set acme/web --add-ingress protocol=tcp,dst-ports=22,from=192.0.2.0/24
  weft security-group set acme/web --remove-ingress from-group=web`,
	}
	req := &rpc.SetSecurityGroupRequest{
		SecurityGroup: ruleFlags(cmd, "", "an %s `rule`, in place of all that it has; may be repeated"),
		Add:           ruleFlags(cmd, "add-", "an %s `rule` to add; may be repeated"),
		Remove:        ruleFlags(cmd, "remove-", "an %s `rule` to remove; may be repeated"),
	}
	versionFlag(cmd, &req.SecurityGroup.Version)
	return groupKind.command(cmd, func(ctx context.Context, path string) (_ *rpc.SecurityGroup, err error) {
		req.Fields, err = givenFields(cmd.Flags(), map[string]string{
			"ingress": "ingress", "egress": "egress", "add-ingress": "", "add-egress": "", "remove-ingress": "", "remove-egress": "",
		})
		if err != nil {
			return nil, err
		}
		req.SecurityGroup.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.SetSecurityGroup, req)
		return resp.GetSecurityGroup(), err
	})
}

// ruleFlags gives cmd a flag for each direction, and returns the message that they fill.
func ruleFlags(cmd *cobra.Command, prefix, usage string) *rpc.SecurityGroup {
	m := &rpc.SecurityGroup{}
	for _, l := range []ruleList{{model.Ingress, &m.Ingress}, {model.Egress, &m.Egress}} {
		cmd.Flags().Var(l, prefix+string(l.direction), fmt.Sprintf(usage, l.direction))
	}
	return m
}

// A ruleList is the value of --ingress or --egress. The server judges the values.
type ruleList struct {
	direction model.Direction
	rules     *[]*rpc.Rule
}

func (l ruleList) Type() string   { return "rule" }
func (l ruleList) String() string { return "" }

func (l ruleList) Set(s string) error {
	if len(words(s)) == 0 {
		return nil
	}
	r, key := &rpc.Rule{}, "protocol"
	for _, value := range words(s) {
		if name, rest, named := strings.Cut(value, "="); named {
			key, value = strings.ToLower(name), rest
		}
		switch {
		case value == "": // a script's unset variable must not widen the rule
			return fmt.Errorf("%s is empty: give it a value, or leave it out", key)
		case key == "protocol" && r.GetProtocol() != "":
			return errors.New("a rule has one protocol: write ports as in dst-ports=22, and another protocol as another rule")
		case key == "protocol":
			r.Protocol = value
		case key == "dst-ports":
			r.DstPorts = append(r.DstPorts, value)
		case key == l.direction.FarEnd():
			r.Prefixes = append(r.Prefixes, value)
		case key == l.direction.FarGroup():
			r.Groups = append(r.Groups, value)
		default:
			return fmt.Errorf("unknown key %q: an %s rule has protocol, dst-ports, %s and %s", key, l.direction, l.direction.FarEnd(), l.direction.FarGroup())
		}
	}
	*l.rules = append(*l.rules, r)
	return nil
}

type groupRow struct {
	Name    string    `json:"name"`
	Ingress []ruleRow `json:"ingress"`
	Egress  []ruleRow `json:"egress"`
	Version int64     `json:"version"`
}

// A ruleRow with neither prefixes nor groups allows any far end.
type ruleRow struct {
	Protocol string   `json:"protocol"`
	DstPorts []string `json:"dst_ports"` // empty for all
	Prefixes []string `json:"prefixes"`
	Groups   []string `json:"groups"`
}

func newRuleRow(m *rpc.Rule) ruleRow {
	return ruleRow{
		Protocol: cmp.Or(m.GetProtocol(), model.Any),
		DstPorts: orEmpty(m.GetDstPorts()), Prefixes: orEmpty(m.GetPrefixes()), Groups: orEmpty(m.GetGroups()),
	}
}

var groupView = view[*rpc.SecurityGroup, groupRow]{
	row: func(m *rpc.SecurityGroup) groupRow {
		return groupRow{Version: m.GetVersion(), Name: m.GetName(), Ingress: each(m.GetIngress(), newRuleRow), Egress: each(m.GetEgress(), newRuleRow)}
	},
	heads: []string{"NAME", "INGRESS-RULES", "EGRESS-RULES"},
	cells: func(r groupRow) []string {
		return []string{r.Name, fmt.Sprint(len(r.Ingress)), fmt.Sprint(len(r.Egress))}
	},
}

// A listedRule is a rule with the name of its group.
type listedRule struct {
	Name      string          `json:"name"`
	Direction model.Direction `json:"direction"`
	ruleRow
}

func listRules(ctx context.Context, path string) (rules []listedRule, _ error) {
	groups, err := listGroups(ctx, path)
	for _, g := range groups {
		for _, r := range g.GetIngress() {
			rules = append(rules, listedRule{g.GetName(), model.Ingress, newRuleRow(r)})
		}
		for _, r := range g.GetEgress() {
			rules = append(rules, listedRule{g.GetName(), model.Egress, newRuleRow(r)})
		}
	}
	return rules, err
}

var ruleView = view[listedRule, listedRule]{
	row:   func(r listedRule) listedRule { return r },
	heads: []string{"GROUP", "DIRECTION", "PROTOCOL", "DST-PORTS", "FROM/TO"},
	cells: func(r listedRule) []string {
		farEnd := cmp.Or(strings.Join(slices.Concat(r.Prefixes, r.Groups), ","), model.Any)
		return []string{r.Name, string(r.Direction), r.Protocol, strings.Join(r.DstPorts, ","), farEnd}
	},
}
