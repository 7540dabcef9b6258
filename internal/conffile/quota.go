package conffile

import (
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

// quota never returns nil, which would keep the stored one.
func quota(v value) *rpc.Amounts {
	m := &rpc.Amounts{}
	if !v.node.IsMapping() {
		v.fault("it needs a resource: write it as in {ports: 100, networks: 5}, or {} for no limits")
		return m
	}
	fields := yamlfile.Fields{}
	for r := range model.Resources {
		fields[r.String()] = into(v, r.String(), m.Field(r), limit)
	}
	v.node.Fields(fields)
	return m
}

func limit(v value) *uint32 {
	text, _ := v.node.Text()
	l, err := model.ParseLimit(text)
	if err != nil {
		v.fault(err.Error())
	}
	if !l.Set {
		return nil
	}
	return &l.Most
}

func quotaText(m *rpc.Amounts) string {
	if m == nil {
		return ""
	}
	var keys pairs
	for r, l := range m.Quota() {
		keys = keys.with(model.Resource(r).String(), l.String())
	}
	return keys.flow()
}
