package audit

import (
	"strings"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const (
	maxText         = 256
	maxChangesBytes = 3 << 10
	// maxTenants is how many tenants get an entry of their own for one call.
	maxTenants = 1000
)

// split returns the entries for a call, each of a bounded size: one for each
// tenant that it changed, and one for all else.
func split(call *rpc.AuditEntry) (entries []*rpc.AuditEntry) {
	add := func(tenant string) *rpc.AuditEntry {
		entries = append(entries, &rpc.AuditEntry{
			Who: clip(call.GetWho()), Role: clip(call.GetRole()), Address: call.GetAddress(), Method: clip(call.GetMethod()),
			Object: clip(call.GetObject()), Tenant: clip(tenant), Result: call.GetResult(), Error: clip(call.GetError()),
		})
		return entries[len(entries)-1]
	}
	of := map[string]*rpc.AuditEntry{}
	for _, change := range call.GetChanges() {
		tenant := ownerOf(change)
		if of[tenant] == nil && len(of) >= maxTenants {
			tenant = ""
		}
		if of[tenant] == nil {
			of[tenant] = add(tenant)
		}
		list(of[tenant], change)
	}
	if entries == nil {
		add(call.GetTenant())
	}
	return entries
}

func ownerOf(change *rpc.Change) string {
	switch state.Kind(change.GetKind()) {
	case state.KindTenant, state.KindNetwork, state.KindPort, state.KindRouter, state.KindGroup:
		tenant, _, _ := strings.Cut(change.GetName(), "/")
		return tenant
	}
	return ""
}

// list adds a change to an entry, or counts it once that is full. The first always has room.
func list(e *rpc.AuditEntry, change *rpc.Change) {
	if e.GetMoreChanges() > 0 || proto.Size(&rpc.AuditEntry{Changes: e.GetChanges()}) > maxChangesBytes {
		e.MoreChanges++
		return
	}
	kept := &rpc.Change{Action: change.GetAction(), Kind: change.GetKind(), Name: clip(change.GetName())}
	for _, f := range change.GetFields() {
		kept.Fields = append(kept.Fields, &rpc.FieldChange{Field: f.GetField(), Old: clip(f.GetOld()), New: clip(f.GetNew())})
	}
	e.Changes = append(e.Changes, kept)
}

// clip makes any text short, and valid UTF-8. It copies, so that no entry keeps a large request alive.
func clip(text string) string {
	if len(text) > maxText {
		return strings.ToValidUTF8(text[:maxText], "") + "..."
	}
	return strings.Clone(strings.ToValidUTF8(text, "\ufffd"))
}

// attributes are an entry's line in the server's log.
func attributes(e *rpc.AuditEntry) []any {
	all := []any{"who", e.GetWho(), "role", e.GetRole(), "from", e.GetAddress(), "method", e.GetMethod(), "object", e.GetObject(), "result", e.GetResult()}
	if e.GetError() != "" {
		all = append(all, "err", e.GetError())
	}
	var changes []string
	for _, c := range e.GetChanges() {
		changes = append(changes, c.GetAction()+" "+c.GetKind()+" "+c.GetName())
	}
	if changes != nil {
		all = append(all, "changes", len(changes)+int(e.GetMoreChanges()), "first", model.Enumerate(changes))
	}
	return all
}
