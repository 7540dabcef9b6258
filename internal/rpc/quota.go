package rpc

import "weft/internal/model"

// Field returns the place of a resource's amount.
func (m *Amounts) Field(r model.Resource) **uint32 {
	return [model.Resources]**uint32{&m.Ports, &m.Networks, &m.Routers, &m.SecurityGroups, &m.Rules, &m.PublicIps}[r]
}

// FromQuota returns a quota's message; nil if it limits nothing.
func FromQuota(q model.Quota) *Amounts {
	if q == (model.Quota{}) {
		return nil
	}
	m := &Amounts{}
	for r := range model.Resources {
		if q[r].Set {
			*m.Field(r) = new(q[r].Most)
		}
	}
	return m
}

// Quota reads the message as a quota.
func (m *Amounts) Quota() (q model.Quota) {
	if m == nil {
		return q
	}
	for r := range model.Resources {
		if most := *m.Field(r); most != nil {
			q[r] = model.Limit{Most: *most, Set: true}
		}
	}
	return q
}

// FromUsage returns the message of what a tenant has.
func FromUsage(u model.Usage) *Amounts {
	m := &Amounts{}
	for r := range model.Resources {
		*m.Field(r) = new(uint32(u[r]))
	}
	return m
}
