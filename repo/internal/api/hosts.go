package api

import (
	"cmp"
	"context"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/numbering"
	"weft/repo/internal/state"
)

// A witness knows what the servers know of the hosts beyond their records.
type witness interface {
	Online(model.HostName) bool
	// Doubt says why a host that is not Online may be alive nonetheless.
	Doubt() error
	Confirmed(model.HostName) int64
}

// admit returns the edits that make a key's holder the host of that name.
func admit(current *state.State, seen witness, name model.HostName, key pki.Fingerprint, replace bool) ([]state.Edit, error) {
	old, taken := current.Host(name)
	id, edits, err := old.ID, []state.Edit(nil), error(nil)
	switch {
	case !taken:
		id, edits, err = allocateHostID(current, seen)
	case old.Key == key:
		return nil, nil
	case !replace:
		err = fail(connect.CodeAlreadyExists, "the cluster has a host %q already, with another key: "+
			"choose another name with --name, or if that host was rebuilt as this one, add --replace", name)
	case seen.Online(name):
		err = fail(connect.CodeFailedPrecondition, "host %q is online, so it cannot be replaced: "+
			"choose another name with --name, or stop it and wait until 'weft get hosts' shows it offline", name)
	case seen.Doubt() != nil:
		err = fail(connect.CodeFailedPrecondition, "host %q cannot be replaced yet: %v", name, seen.Doubt())
	default:
		edits = releaseAll(current, name)
	}
	if err != nil {
		return nil, err
	}
	// With no address until it reports one, no host accepts its predecessor's packets.
	return append(edits, state.PutHost(model.Host{Name: name, ID: id, Key: key})), nil
}

// allocateHostID uses a deleted host's ID only when there are no new ones, and
// no host's tables may still give it its old meaning.
func allocateHostID(current *state.State, seen witness) (model.HostID, []state.Edit, error) {
	if id := current.LastHostID + 1; id <= model.MaxHosts {
		return id, []state.Edit{state.PutLastHostID(id)}, nil
	}
	free := slices.Collect(current.FreeHostIDs())
	if len(free) == 0 {
		return 0, nil, fail(connect.CodeResourceExhausted, "the cluster has %d hosts, the most that it can: retire one with 'weft host delete'", model.MaxHosts)
	}
	oldest := slices.MinFunc(free, func(a, b state.FreeHostID) int { return cmp.Compare(a.LastUsed, b.LastUsed) })
	if behind := unaware(current, seen, oldest.LastUsed); behind != nil {
		return 0, nil, fail(connect.CodeResourceExhausted, "the only free host IDs are those of deleted hosts, and %s may not know that they are gone: "+
			"start the agent there, or run 'weft host delete'", model.Enumerate(behind))
	}
	return oldest.ID, []state.Edit{state.TakeFreeHostID(oldest.ID)}, nil
}

// unaware returns the hosts whose tables may still hold what was last used at a revision.
func unaware(current *state.State, seen witness, lastUsed int64) (behind []model.HostName) {
	for h := range current.Hosts("") {
		// A host that has never reported has no tables.
		if h.Address.IsValid() && seen.Confirmed(h.Name) <= lastUsed {
			behind = append(behind, h.Name)
		}
	}
	return behind
}

// releaseAll frees a host's ports. They are few enough for one write.
func releaseAll(current *state.State, host model.HostName) (edits []state.Edit) {
	for name := range current.BoundTo(host) {
		port, _ := current.Port(name)
		edits = append(edits, state.PutBinding(name, released(current, port)))
	}
	return edits
}

// retire deletes a host. If ports hold more numbers on it than one write can
// release, it only releases some, and must be called again.
func retire(current *state.State, name model.HostName, force bool) ([]state.Edit, error) {
	host, ok := current.Host(name)
	if !ok {
		return nil, notFound(state.KindHost, name)
	}
	if ports := slices.Collect(current.BoundTo(name)); len(ports) > 0 && !force {
		return nil, refuse(connect.CodeFailedPrecondition, "", "host %q still runs %s: move or stop its guests, or add --force to cut them off", name, model.Enumerate(ports))
	}
	numbers := numbering.Releasing(current)
	if !numbers.Vacate(host.ID, 2*model.MaxHostPorts) {
		return numbers.Edits(), nil
	}
	return append(slices.Concat(numbers.Edits(), releaseAll(current, name)),
		state.PutFreeHostID(state.FreeHostID{ID: host.ID, LastUsed: current.Revision}),
		state.Delete(state.KindHost, name),
	), nil
}

func (s *service) DeleteHost(ctx context.Context, req *rpc.DeleteHostRequest) (*rpc.DeleteHostResponse, error) {
	name, err := parseName(req.GetName(), model.ParseHostName)
	if err != nil {
		return nil, err
	}
	for gone := false; !gone; {
		if _, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
			edits, err := retire(current, name, req.GetForce())
			gone = slices.ContainsFunc(edits, func(e state.Edit) bool { return e.Kind == state.KindHost })
			return edits, err
		}); err != nil {
			return nil, err
		}
	}
	s.Log.Info("a host was deleted", "host", name)
	return &rpc.DeleteHostResponse{}, nil
}
