package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/model"
	"weft/internal/rpc"
)

var routerKind = kind[*rpc.Router, routerRow]{name: "router", path: "acme/main", labels: routerPath, view: routerView}

func routerCommand() *cobra.Command {
	return family("router", "Create, change or delete a router", "  weft router create acme/main --network web,db --outside nat",
		routerCreateCommand(),
		routerSetCommand(),
		routerKind.deleteIfCommand("Delete a router; its networks stay", func(ctx context.Context, path string, version int64) error {
			_, err := ask(ctx, rpc.ConfigServiceClient.DeleteRouter, &rpc.DeleteRouterRequest{Name: path, Version: version})
			return err
		}))
}

func routerCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH",
		Short: "Make a router between networks of one tenant",
		Long:  "Make a router. Its networks need subnets that do not overlap, and each can be on one router only.",
		Example: `  weft router create acme/main --network web,db --outside nat
  weft router create acme/inner --network lab --route 0.0.0.0/0=10.0.3.5`,
	}
	m := routerFlags(cmd)
	return routerKind.command(cmd, func(ctx context.Context, path string) (*rpc.Router, error) {
		m.Name = path
		resp, err := ask(ctx, rpc.ConfigServiceClient.CreateRouter, &rpc.CreateRouterRequest{Router: m})
		return resp.GetRouter(), err
	})
}

func routerSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set PATH",
		Short: "Change a router's settings, networks or routes",
		Long: `Change the settings that are given, and keep the others.

--network and --route replace the whole list, and "" empties it. The flags that
add and remove keep the rest of it; removals come first.`,
		Example: `  weft router set acme/main --add-network db --outside nat
  weft router set acme/main --remove-route 10.9.0.0/16 --add-route 10.9.0.0/16=10.0.1.6`,
	}
	req, flags := &rpc.SetRouterRequest{Router: routerFlags(cmd), Add: &rpc.Router{}, Remove: &rpc.Router{}}, cmd.Flags()
	flags.StringSliceVar(&req.Add.Networks, "add-network", nil, "a `network` to connect too; may be repeated")
	flags.StringSliceVar(&req.Remove.Networks, "remove-network", nil, "a `network` to take off; may be repeated")
	completeReferences(cmd, namesOf(listNetworks), "add-network", "remove-network")
	flags.Var((*routeList)(&req.Add.Routes), "add-route", "a route to add, as `PREFIX=IP`; may be repeated")
	removed := flags.StringSlice("remove-route", nil, "the `prefix` of a route to remove; may be repeated")
	versionFlag(cmd, &req.Router.Version)
	return routerKind.command(cmd, func(ctx context.Context, path string) (_ *rpc.Router, err error) {
		req.Fields, err = givenFields(flags, map[string]string{
			"network": "networks", "outside": "outside", "nat-limit": "nat_limit", "route": "routes",
			"add-network": "", "remove-network": "", "add-route": "", "remove-route": "",
		})
		if err != nil {
			return nil, err
		}
		req.Router.Name, req.Remove.Routes = path, each(*removed, func(to string) *rpc.Route { return &rpc.Route{To: to} })
		resp, err := ask(ctx, rpc.ConfigServiceClient.SetRouter, req)
		return resp.GetRouter(), err
	})
}

// routerFlags returns the message that the flags fill.
func routerFlags(cmd *cobra.Command) *rpc.Router {
	m, flags := &rpc.Router{}, cmd.Flags()
	flags.StringSliceVar(&m.Networks, "network", nil, "a `network` to connect; may be repeated")
	completeReferences(cmd, namesOf(listNetworks), "network")
	flags.StringVar(&m.Outside, "outside", "", "the `way` to the outside: none (the default) or nat")
	completeFlag(cmd, "outside", string(model.OutsideNone), string(model.OutsideNAT))
	flags.Var((*decimal)(&m.NatLimit), "nat-limit", fmt.Sprintf("the connections that a port may have through NAT (default %d)", model.DefaultNATLimit))
	flags.Var((*routeList)(&m.Routes), "route", "a static route through a guest, as `PREFIX=IP`; may be repeated")
	return m
}

// A routeList is the value of --route. The server judges the addresses.
type routeList []*rpc.Route

func (l *routeList) Type() string { return "route" }

func (l *routeList) String() string {
	return strings.Join(each(*l, func(r *rpc.Route) string { return newStaticRow(r).String() }), ",")
}

func (l *routeList) Set(s string) error {
	for _, item := range words(s) {
		to, via, _ := strings.Cut(item, "=")
		if via == "" || !strings.ContainsAny(to, ".:") {
			return errors.New("write it as PREFIX=IP, as in 10.9.0.0/16=10.0.1.5")
		}
		*l = append(*l, &rpc.Route{To: to, Via: via})
	}
	return nil
}

type routerRow struct {
	Name     string      `json:"name"`
	Networks []string    `json:"networks"`
	Outside  string      `json:"outside"`
	NATLimit uint32      `json:"nat_limit"`
	Routes   []staticRow `json:"routes"`
	Version  int64       `json:"version"`
}

type staticRow struct {
	To  string `json:"to"`
	Via string `json:"via"`
}

func newStaticRow(m *rpc.Route) staticRow { return staticRow{To: m.GetTo(), Via: m.GetVia()} }

func (r staticRow) String() string { return r.To + "=" + r.Via }

var routerView = view[*rpc.Router, routerRow]{
	row: func(m *rpc.Router) routerRow {
		return routerRow{
			Version:  m.GetVersion(),
			Name:     m.GetName(),
			Networks: orEmpty(m.GetNetworks()),
			Outside:  cmp.Or(m.GetOutside(), string(model.OutsideNone)),
			NATLimit: cmp.Or(m.GetNatLimit(), model.DefaultNATLimit),
			Routes:   each(m.GetRoutes(), newStaticRow),
		}
	},
	heads: []string{"NAME", "NETWORKS", "OUTSIDE", "ROUTES"},
	cells: func(r routerRow) []string {
		return []string{r.Name, strings.Join(r.Networks, ","), r.Outside, strings.Join(each(r.Routes, staticRow.String), ",")}
	},
}
