package api

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// A tenant's credential is held to its tenant in two steps. [narrow] sees that a
// request names nothing of another's. [confine] sees, against the state from
// which the change is planned, that it leaves an admin's settings as they are.
// Those are the only ones that reach beyond a tenant, so no fault in the plan
// can name another's objects.

// adminFields are the admin's settings on a tenant's networks, ports and routers.
var adminFields = []string{"bridge", "physical", "broadcast_limit", "nat_limit", "public_ips", "rate_limit"}

// narrow refuses a tenant's request that reaches further, and has one for
// everything ask for the tenant's own. Requests of an unknown shape are refused.
func narrow(tenant model.TenantName, req proto.Message) error {
	if tenant == "" {
		return nil
	}
	if apply := applyIn(req); apply != nil {
		return deny(foreign(tenant, apply.GetConfig()))
	}
	switch req := req.(type) {
	case *rpc.RenewRequest, *rpc.ExportRequest, *rpc.ExportStreamRequest:
		return nil
	case *rpc.WaitRequest:
		for _, name := range req.GetTenants() {
			if ownerOf(name) != string(tenant) {
				return deny(model.Faults{notOwn(tenant, "", name)})
			}
		}
		req.Tenants = []string{string(tenant)}
		return nil
	case interface{ GetFields() *fieldmaskpb.FieldMask }:
		for _, path := range req.GetFields().GetPaths() {
			if field, _, _ := strings.Cut(path, "."); slices.Contains(adminFields, field) {
				return deny(model.Faults{{Message: "only an admin may set " + strings.ReplaceAll(field, "_", "-") + ": ask one"}})
			}
		}
	}
	switch subject, list := subjectOf(req); {
	case subject == "" && list != nil:
		req.ProtoReflect().Set(list, protoreflect.ValueOfString(string(tenant)))
	case ownerOf(subject) != string(tenant):
		return deny(model.Faults{notOwn(tenant, "", subject)})
	}
	return nil
}

// applyIn returns nil if a request is no apply.
func applyIn(req proto.Message) *rpc.ApplyRequest {
	switch req := req.(type) {
	case *rpc.ApplyRequest:
		return req
	case *rpc.ApplyStreamRequest:
		return req.GetRequest()
	}
	return nil
}

// subjectOf returns what a request is about: its path, its name, or that of the
// object in its first field. For a request that lists, it also returns the path's field.
func subjectOf(req proto.Message) (subject string, path protoreflect.FieldDescriptor) {
	m := req.ProtoReflect()
	fields := m.Descriptor().Fields()
	if path = fields.ByName("path"); path != nil {
		return m.Get(path).String(), path
	}
	if first := fields.ByNumber(1); first != nil && first.Message() != nil && first.Cardinality() != protoreflect.Repeated {
		req = m.Get(first).Message().Interface()
	}
	if named, ok := req.(interface{ GetName() string }); ok {
		subject = named.GetName()
	}
	return subject, nil
}

func ownerOf(path string) string {
	tenant, _, _ := strings.Cut(path, "/")
	return strings.ToLower(tenant)
}

func notOwn(tenant model.TenantName, kind model.Kind, object string) model.Fault {
	return model.Fault{Kind: kind, Object: object, Message: fmt.Sprintf("%.200q is not of tenant %s, which is all that these credentials reach", object, tenant)}
}

func deny(faults model.Faults) error {
	if faults == nil {
		return nil
	}
	return rpc.Refusal(connect.CodePermissionDenied, faults)
}

// foreign returns the first parts of a configuration that are not a tenant's.
func foreign(tenant model.TenantName, config *rpc.Config) model.Faults {
	faults := slices.Concat(
		strangers(tenant, "", config.GetTenants()),
		strangers(tenant, "", config.GetNetworks()),
		strangers(tenant, "", config.GetPorts()),
		strangers(tenant, model.KindRouter, config.GetRouters()),
		strangers(tenant, model.KindGroup, config.GetSecurityGroups()))
	if pools := config.GetPublicPools(); len(pools) > 0 {
		faults = append(faults, model.Fault{Kind: model.KindPool, Object: pools[0].GetName(), Message: "only an admin may set public pools: leave them out"})
	}
	if config.GetFabric() != nil {
		faults = append(faults, model.Fault{Message: "only an admin may set the fabric: leave it out"})
	}
	return faults
}

func strangers[M interface{ GetName() string }](tenant model.TenantName, kind model.Kind, objects []M) (faults model.Faults) {
	const most = 10
	for _, m := range objects {
		if ownerOf(m.GetName()) != string(tenant) {
			if faults = append(faults, notOwn(tenant, kind, m.GetName())); len(faults) == most {
				break
			}
		}
	}
	return faults
}

// confine returns the request to plan from. A tenant may repeat an admin's
// settings, as its own export does, or leave them out: either way they stay.
func confine(ctx context.Context, current *state.State, req *rpc.ApplyRequest) (*rpc.ApplyRequest, error) {
	if callOf(ctx).tenant == "" {
		return req, nil
	}
	req = proto.CloneOf(req)
	var faults model.Faults
	check := func(kind model.Kind, object, field string, unchanged bool) {
		if !unchanged {
			faults = append(faults, model.Fault{Kind: kind, Object: strings.ToLower(object), Field: field, Message: "only an admin may set this: leave it out, and it stays as it is"})
		}
	}
	for _, m := range req.GetConfig().GetTenants() {
		stored, _ := current.Tenant(model.TenantName(strings.ToLower(m.GetName())))
		asked, misspelled := (&rpc.Tenant{Name: m.GetName(), Dscp: m.GetDscp()}).Model()
		old := rpc.FromTenant(stored)
		check("", m.GetName(), "dscp", m.GetDscp() == "" || misspelled == nil && asked.DSCP == stored.DSCP)
		check("", m.GetName(), "quota", m.GetQuota() == nil || proto.Equal(m.GetQuota(), old.GetQuota()))
		m.Dscp, m.Quota = old.GetDscp(), nil
	}
	for _, m := range req.GetConfig().GetNetworks() {
		stored, _ := current.Network(model.NetworkName(strings.ToLower(m.GetName())))
		old := rpc.FromNetwork(stored)
		check("", m.GetName(), "bridge", m.GetBridge() == "" || m.GetBridge() == old.GetBridge())
		check("", m.GetName(), "physical", proto.Size(m.GetPhysical()) == 0 || proto.Equal(m.GetPhysical(), old.GetPhysical()))
		check("", m.GetName(), "broadcast-limit", m.GetBroadcastLimit() == 0 || m.GetBroadcastLimit() == old.GetBroadcastLimit())
		m.Bridge, m.Physical, m.BroadcastLimit = old.GetBridge(), old.GetPhysical(), old.GetBroadcastLimit()
	}
	for _, m := range req.GetConfig().GetRouters() {
		old, _ := current.Router(model.RouterName(strings.ToLower(m.GetName())))
		check(model.KindRouter, m.GetName(), "nat-limit", m.GetNatLimit() == 0 || m.GetNatLimit() == uint32(old.NATLimit))
		m.NatLimit = uint32(old.NATLimit)
	}
	for _, m := range req.GetConfig().GetPorts() {
		old, _ := current.Port(model.PortName(strings.ToLower(m.GetName())))
		check("", m.GetName(), "public-ips", len(m.GetPublicIps()) == 0 || repeatsPublic(current, m.GetPublicIps(), old.PublicIPs))
		asked, misspelled := (&rpc.Port{Name: m.GetName(), RateLimit: m.GetRateLimit()}).Model()
		check("", m.GetName(), "rate-limit", proto.Size(m.GetRateLimit()) == 0 || misspelled == nil && asked.RateLimit == old.RateLimit)
		m.PublicIps, m.RateLimit = model.Texts(old.PublicIPs), rpc.FromPort(old).GetRateLimit()
	}
	return req, deny(faults)
}

// repeatsPublic reports whether wishes, each an address or a pool, stand for just the addresses that a port has.
func repeatsPublic(current *state.State, wishes []string, has []netip.Addr) bool {
	left := slices.Clone(has)
	for _, text := range wishes {
		wish, err := model.ParsePublicWish(text)
		pool, _ := current.Pool(wish.Pool)
		meant := func(a netip.Addr) bool { return a == wish.Addr || pool.Contains(a) }
		if err != nil || !slices.ContainsFunc(has, meant) {
			return false
		}
		left = slices.DeleteFunc(left, meant)
	}
	return len(left) == 0 && len(wishes) <= len(has)
}
