package conffile

import (
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

func (in *Input) group(tenant string, e yamlfile.Entry) {
	at, _ := in.declare(model.KindGroup, tenant, e)
	m := describe(in, at, &in.Config.SecurityGroups, &rpc.SecurityGroup{Name: at.object})
	e.Value.Fields(yamlfile.Fields{
		"ingress": setting(in, at.key("ingress"), &m.Ingress, listOf(rule(model.Ingress))),
		"egress":  setting(in, at.key("egress"), &m.Egress, listOf(rule(model.Egress))),
	})
}

// rule returns the reader of a rule. What a rule leaves out it allows, so an
// empty list, as a template leaves it, must not pass for that.
func rule(d model.Direction) func(value) *rpc.Rule {
	return func(v value) *rpc.Rule {
		m := &rpc.Rule{}
		if !v.node.IsMapping() {
			v.fault("this is not a rule: write it as in {protocol: tcp, dst-ports: 22, " + d.FarEnd() + ": any}")
			return m
		}
		var ports, farEnd *value
		v.node.Fields(yamlfile.Fields{
			"protocol": into(v, "protocol", &m.Protocol, textOf(model.ParseProtocol)),
			"dst-ports": func(n yamlfile.Node) {
				ports = new(v.part(".dst-ports", n))
				m.DstPorts = listOf(textOf(model.ParsePortRange))(*ports)
			},
			d.FarEnd(): func(n yamlfile.Node) {
				farEnd = new(v.part("."+d.FarEnd(), n))
				m.Prefixes = listOf(textOf(prefixOrAny))(*farEnd)
			},
			d.FarGroup(): func(n yamlfile.Node) {
				farEnd = new(v.part("."+d.FarGroup(), n))
				m.Groups = references(*farEnd)
			},
		})
		if ports != nil && m.DstPorts == nil {
			ports.fault("the list is empty: name some ports, or leave the key out to allow all")
		}
		if farEnd != nil && m.Prefixes == nil && m.Groups == nil {
			farEnd.fault("the list is empty: name something, remove the rule, or write " + d.FarEnd() + ": any")
		}
		if slices.Contains(m.GetPrefixes(), model.Any) {
			m.Prefixes, m.Groups = nil, nil
		}
		return m
	}
}

func prefixOrAny(text string) (string, error) {
	if strings.EqualFold(text, model.Any) {
		return model.Any, nil
	}
	p, err := model.ParsePrefix(text)
	return p.String(), err
}

func (w *writer) group(g *rpc.SecurityGroup) {
	w.open(3, label(g), len(g.GetIngress())+len(g.GetEgress()))
	w.rules(model.Ingress, g.GetIngress())
	w.rules(model.Egress, g.GetEgress())
}

func (w *writer) rules(d model.Direction, rules []*rpc.Rule) {
	section(w, 4, string(d), rules, func(r *rpc.Rule) {
		prefixes := list(r.GetPrefixes(), text)
		if len(r.GetPrefixes())+len(r.GetGroups()) == 0 {
			prefixes = model.Any
		}
		w.line(5, "- "+pairs{}.
			with("protocol", numeral(r.GetProtocol())).
			with("dst-ports", list(r.GetDstPorts(), numeral)).
			with(d.FarEnd(), prefixes).
			with(d.FarGroup(), list(r.GetGroups(), reference)).flow())
	})
}
