package rpc

import (
	"net/netip"
	"strings"

	"weft/internal/model"
)

// FromGroup returns a security group's message.
func FromGroup(g model.SecurityGroup) *SecurityGroup {
	return &SecurityGroup{Name: string(g.Name), Ingress: fromRules(g.Ingress), Egress: fromRules(g.Egress)}
}

func fromRules(rules []model.Rule) (messages []*Rule) {
	for _, r := range rules {
		m := &Rule{DstPorts: model.Texts(r.Ports), Prefixes: model.Texts(r.Prefixes), Groups: model.Texts(r.Groups)}
		if r.Protocol != model.ProtocolAny {
			m.Protocol = r.Protocol.String()
		}
		messages = append(messages, m)
	}
	return messages
}

// Model reads the message, as [Network.Model] does.
func (m *SecurityGroup) Model() (model.SecurityGroup, model.Faults) {
	f := fields{object: m.GetName()}
	g := model.SecurityGroup{
		Name:    required(&f, "", m.GetName(), model.ParseGroupName),
		Ingress: rulesOf(&f, model.Ingress, m.GetIngress()),
		Egress:  rulesOf(&f, model.Egress, m.GetEgress()),
	}
	return g, f.faults.Of(model.KindGroup)
}

func rulesOf(f *fields, d model.Direction, messages []*Rule) (rules []model.Rule) {
	parseGroup := model.Within[model.GroupName](f.object)
	for i, m := range messages {
		at, anywhere := model.Item(string(d), i)+".", false
		r := model.Rule{
			Ports: list(f, at+"dst-ports", m.GetDstPorts(), model.ParsePortRange),
			Prefixes: list(f, at+d.FarEnd(), m.GetPrefixes(), func(text string) (netip.Prefix, error) {
				if strings.EqualFold(text, model.Any) {
					anywhere = true
					return netip.Prefix{}, nil
				}
				return model.ParsePrefix(text)
			}),
			Groups: list(f, at+d.FarGroup(), m.GetGroups(), parseGroup),
		}
		if anywhere {
			r.Prefixes, r.Groups = nil, nil
		}
		before := len(f.faults)
		if r.Protocol = optional(f, at+"protocol", m.GetProtocol(), model.ParseProtocol); len(f.faults) > before {
			r.Ports = nil // the protocol that was meant may have them
		}
		rules = append(rules, r)
	}
	return rules
}
