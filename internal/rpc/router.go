package rpc

import "weft/internal/model"

// FromRouter returns a router's message.
func FromRouter(r model.Router) *Router {
	m := &Router{Name: string(r.Name), Networks: model.Texts(r.Networks), NatLimit: uint32(r.NATLimit)}
	if r.NAT {
		m.Outside = string(model.OutsideNAT)
	}
	for _, route := range r.Routes {
		m.Routes = append(m.Routes, &Route{To: route.To.String(), Via: route.Via.String()})
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *Router) Model() (model.Router, model.Faults) {
	f := fields{object: m.GetName()}
	r := model.Router{
		Name:     required(&f, "", m.GetName(), model.ParseRouterName),
		Networks: list(&f, "networks", m.GetNetworks(), model.Within[model.NetworkName](m.GetName())),
		NAT:      optional(&f, "outside", m.GetOutside(), model.ParseOutside) == model.OutsideNAT,
		NATLimit: int(m.GetNatLimit()),
	}
	for i, route := range m.GetRoutes() {
		at := model.Item("routes", i)
		r.Routes = append(r.Routes, model.StaticRoute{
			To:  required(&f, at+".to", route.GetTo(), model.ParsePrefix),
			Via: required(&f, at+".via", route.GetVia(), model.ParseAddr),
		})
	}
	return r, f.faults.Of(model.KindRouter)
}

// FromPool returns a public pool's message.
func FromPool(p model.PublicPool) *PublicPool {
	return &PublicPool{Name: string(p.Name), Subnets: fromSubnets(p.Subnets), Interface: p.Interface}
}

// Model reads the message, as [Network.Model] does.
func (m *PublicPool) Model() (model.PublicPool, model.Faults) {
	f := fields{object: m.GetName()}
	p := model.PublicPool{
		Name:      required(&f, "", m.GetName(), model.ParsePoolName),
		Subnets:   subnetsOf(&f, m.GetSubnets()),
		Interface: optional(&f, "interface", m.GetInterface(), model.ParseInterface),
	}
	return p, f.faults.Of(model.KindPool)
}
