package conffile

import (
	"math"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

func (in *Input) router(tenant string, e yamlfile.Entry) {
	at, _ := in.declare(model.KindRouter, tenant, e)
	m := describe(in, at, &in.Config.Routers, &rpc.Router{Name: at.object})
	e.Value.Fields(yamlfile.Fields{
		"networks":  setting(in, at.key("networks"), &m.Networks, references),
		"outside":   setting(in, at.key("outside"), &m.Outside, textOf(model.ParseOutside)),
		"nat-limit": setting(in, at.key("nat-limit"), &m.NatLimit, numberUpTo(math.MaxUint32)),
		"routes":    setting(in, at.key("routes"), &m.Routes, listOf(route)),
	})
}

func route(v value) *rpc.Route {
	m := &rpc.Route{}
	if v.node.IsMapping() {
		v.node.Fields(yamlfile.Fields{
			"to":  into(v, "to", &m.To, textOf(optional(model.ParsePrefix))),
			"via": into(v, "via", &m.Via, textOf(optional(model.ParseAddr))),
		})
	}
	if m.GetTo() == "" || m.GetVia() == "" {
		v.fault("a route needs both its keys: write it as in {to: 10.9.0.0/16, via: 10.0.1.5}")
	}
	return m
}

func (in *Input) pools(n yamlfile.Node) {
	for _, e := range n.Entries() {
		at, _ := in.declare(model.KindPool, "", e)
		m := describe(in, at, &in.Config.PublicPools, &rpc.PublicPool{Name: at.object})
		e.Value.Fields(yamlfile.Fields{
			"subnets":   setting(in, at.key("subnets"), &m.Subnets, listOf(subnet)),
			"interface": setting(in, at.key("interface"), &m.Interface, textOf(model.ParseInterface)),
		})
	}
}

func (w *writer) router(r *rpc.Router) {
	w.block(3, label(r), pairs{}.
		with("networks", list(r.GetNetworks(), reference)).
		with("outside", text(r.GetOutside())).
		with("nat-limit", number(r.GetNatLimit())), len(r.GetRoutes()))
	section(w, 4, "routes", r.GetRoutes(), func(route *rpc.Route) {
		w.line(5, "- "+pairs{}.with("to", text(route.GetTo())).with("via", text(route.GetVia())).flow())
	})
}

func (w *writer) pool(p *rpc.PublicPool) {
	w.line(1, label(p)+": "+pairs{}.with("subnets", list(p.GetSubnets(), subnetText)).with("interface", text(p.GetInterface())).flow())
}
