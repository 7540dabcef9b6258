package ui

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
)

// pageSize is how many rows a table has at most.
const pageSize = 200

// A query narrows a list to a path, and starts it after a page token.
type query struct{ path, after string }

type search struct{ Path, Example string }

type table struct {
	Caption string
	Heads   []string
	Rows    [][]cell
	Next    string // the address of the following rows
}

type cell struct {
	Text, Link string
	Bad        bool
}

func plain(text string) cell { return cell{Text: text} }

func number[N int | uint32](n N) cell { return plain(fmt.Sprint(n)) }

func words(list []string) cell { return plain(strings.Join(list, ", ")) }

// linked leads to a list of what lies under a path.
func linked(text, list, path string) cell {
	return cell{Text: text, Link: list + "?" + url.Values{"path": {path}}.Encode()}
}

// listPage returns the page of one list.
func listPage[M any](q query, example, next string, items []M, heads []string, row func(M) []cell) page {
	t := table{Heads: heads}
	for _, m := range items {
		t.Rows = append(t.Rows, row(m))
	}
	if next != "" {
		t.Next = "?" + url.Values{"path": {q.path}, "after": {next}}.Encode()
	}
	return page{Search: &search{q.path, example}, Tables: []table{t}}
}

func (s *Site) hosts(ctx context.Context, q query) (page, error) {
	res, err := s.client.Config.ListHosts(ctx, &rpc.ListHostsRequest{Path: q.path, PageSize: pageSize, PageToken: q.after})
	return listPage(q, "host-a", res.GetNextPageToken(), res.GetHosts(), []string{"Host", "State", "Address", "MTU", "Place", "Version"}, func(h *rpc.Host) []cell {
		state := plain("online")
		if !h.GetOnline() {
			state = cell{Text: "offline", Bad: true}
		} else if h.GetOutages() != nil {
			state = cell{Text: "has failed paths", Link: "fabric", Bad: true}
		}
		return []cell{plain(h.GetName()), state, plain(h.GetAddress()), number(h.GetMtu()), words(h.GetPlaces()), plain(h.GetVersion())}
	}), err
}

func (s *Site) tenants(ctx context.Context, q query) (page, error) {
	res, err := s.client.Config.ListTenants(ctx, &rpc.ListTenantsRequest{Path: q.path, PageSize: pageSize, PageToken: q.after})
	return listPage(q, "acme", res.GetNextPageToken(), res.GetTenants(), []string{"Tenant", "Networks", "Ports", "Routers", "Security groups"}, func(t *rpc.Tenant) []cell {
		name, has := t.GetName(), t.GetUsage()
		return []cell{
			linked(name, "networks", name), number(has.GetNetworks()), linked(fmt.Sprint(has.GetPorts()), "ports", name),
			number(has.GetRouters()), number(has.GetSecurityGroups()),
		}
	}), err
}

func (s *Site) networks(ctx context.Context, q query) (page, error) {
	res, err := s.client.Config.ListNetworks(ctx, &rpc.ListNetworksRequest{Path: q.path, PageSize: pageSize, PageToken: q.after})
	return listPage(q, "acme/web", res.GetNextPageToken(), res.GetNetworks(), []string{"Network", "Subnets", "VNI", "MTU", "Bridge", "Source check", "Security groups"}, func(n *rpc.Network) []cell {
		var subnets []string
		for _, subnet := range n.GetSubnets() {
			subnets = append(subnets, subnet.GetCidr())
		}
		return []cell{
			linked(n.GetName(), "ports", n.GetName()), words(subnets), number(n.GetVni()), number(n.GetMtu()),
			plain(n.GetBridge()), plain(cmp.Or(n.GetSourceCheck(), string(model.SourceCheckEnforce))), words(n.GetSecurityGroups()),
		}
	}), err
}

func (s *Site) ports(ctx context.Context, q query) (page, error) {
	res, err := s.client.Config.ListPorts(ctx, &rpc.ListPortsRequest{Path: q.path, PageSize: pageSize, PageToken: q.after})
	return listPage(q, "acme/web/web1", res.GetNextPageToken(), res.GetPorts(), []string{"Port", "Host", "MAC", "Addresses", "Public addresses", "Own security groups"}, func(p *rpc.Port) []cell {
		return []cell{
			plain(p.GetName()), plain(p.GetBinding().GetHost()), plain(p.GetMac()),
			words(p.GetIps()), words(p.GetPublicIps()), words(p.GetSecurityGroups()),
		}
	}), err
}
