package api

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/manager"
	"weft/repo/internal/state"
)

func revokedSwitch(name string) error {
	return fail(connect.CodeUnauthenticated, "the cluster has no switch %q with this key, so it was deleted or replaced, or joined after a backup that was restored: "+
		"empty its data directory, and give it --join with a token from 'weft token create --role switch'", name)
}

// admitSwitch makes a key's holder the switch of that name. One that replaces another keeps its numbers.
func (s *service) admitSwitch(ctx context.Context, name string, key pki.Fingerprint, replace bool) error {
	if old := s.Store.State().Switch(name); replace && old != nil && !bytes.Equal(old.GetKey(), key[:]) {
		list, err := s.ListSwitches(ctx, &rpc.ListSwitchesRequest{Path: name})
		if err != nil {
			return err
		}
		if slices.ContainsFunc(list.GetSwitches(), (*rpc.SwitchStatus).GetOnline) {
			return fail(connect.CodeFailedPrecondition, "switch %q is online, so it cannot be replaced: "+
				"choose another name with --name, or stop it and wait until 'weft get switches' shows it offline", name)
		}
	}
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		record := proto.CloneOf(current.Switch(name))
		switch {
		case record == nil && current.SwitchCount() >= fabric.MaxSwitches:
			return nil, fail(connect.CodeResourceExhausted, "the cluster has %d switches, the most that it can: retire one with 'weft switch delete'", fabric.MaxSwitches)
		case record == nil:
			record = &rpc.SwitchRecord{Name: name}
		case bytes.Equal(record.GetKey(), key[:]):
			return nil, nil
		case !replace:
			return nil, fail(connect.CodeAlreadyExists, "the cluster has a switch %q already, with another key: "+
				"choose another name with --name, or if that switch was rebuilt as this one, add --replace", name)
		}
		record.Key = key[:]
		return []state.Edit{state.PutSwitch(record)}, nil
	})
	if err == nil {
		s.Log.Info("a switch joined", "switch", name)
	}
	return err
}

func findSwitch(current *state.State, text string) (string, error) {
	name := strings.ToLower(text)
	if current.Switch(name) == nil {
		return "", refuse(connect.CodeNotFound, "", "switch %.80q has not joined: 'weft get switches' lists those that have", text)
	}
	return name, nil
}

func (s *service) ListSwitches(ctx context.Context, req *rpc.ListSwitchesRequest) (*rpc.ListSwitchesResponse, error) {
	current, err := s.read(ctx)
	name := ""
	if err == nil && req.GetPath() != "" {
		name, err = findSwitch(current, req.GetPath())
	}
	res := &rpc.ListSwitchesResponse{}
	if err != nil || current.SwitchCount() == 0 { // a cluster without switches needs no manager
		return res, err
	}
	m, holder, err := s.fabricManager(ctx)
	if err != nil {
		return nil, err
	} else if holder != nil {
		return holder.Switches.ListSwitches(ctx, req)
	}
	all, misfit := m.List()
	if misfit != nil {
		res.Misfit = misfit.Error()
	}
	all = slices.DeleteFunc(all, func(status *rpc.SwitchStatus) bool { return name != "" && status.GetName() != name })
	res.Switches, res.NextPageToken, err = shortPage(req, state.KindSwitch, all)
	return res, err
}

func (s *service) DeleteSwitch(ctx context.Context, req *rpc.DeleteSwitchRequest) (*rpc.DeleteSwitchResponse, error) {
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		name, err := findSwitch(current, req.GetName())
		if err != nil {
			return nil, err
		}
		return manager.Retire(current, name, req.GetForce())
	})
	return &rpc.DeleteSwitchResponse{}, explainMisfit(err, req.GetForce())
}

func (s *service) AcceptCabling(ctx context.Context, req *rpc.AcceptCablingRequest) (*rpc.AcceptCablingResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	if !current.Fabric.Discover {
		return nil, refuse(connect.CodeFailedPrecondition, "", "the fabric is not discovered: give its new topology to 'weft fabric set -f'")
	}
	m, holder, err := s.fabricManager(ctx)
	if err != nil {
		return nil, err
	}
	res := &rpc.AcceptCablingResponse{}
	if holder != nil {
		res, err = holder.Switches.AcceptCabling(ctx, req)
	} else {
		var before, after fabric.Topology
		before, after, err = m.Accept(ctx, req.GetForce())
		res.Removed, res.Added = linksOnlyIn(before, after), linksOnlyIn(after, before)
	}
	if err != nil {
		return nil, explainMisfit(err, req.GetForce())
	}
	noteChanges(ctx, &rpc.Change{Action: "update", Kind: string(state.KindFabric), Fields: []*rpc.FieldChange{
		{Field: "links", Old: linksText(res.GetRemoved()), New: linksText(res.GetAdded())},
	}})
	return res, nil
}

func linksOnlyIn(t, other fabric.Topology) []*rpc.Link {
	shared := map[fabric.Link]bool{}
	for _, l := range other.Links {
		shared[l] = true
	}
	own := slices.DeleteFunc(slices.Clone(t.Links), func(l fabric.Link) bool { return shared[l] })
	return rpc.FromFabric(model.Fabric{Topology: fabric.Topology{Links: own}}).GetLinks()
}

func linksText(links []*rpc.Link) string {
	var texts []string
	for _, l := range links {
		texts = append(texts, "["+l.GetA()+", "+l.GetB()+"]")
	}
	return strings.Join(texts, ", ")
}

func explainMisfit(err error, forced bool) error {
	if _, misfit := errors.AsType[manager.MisfitError](err); !misfit {
		return err
	}
	if _, noTree := errors.AsType[fabric.Fault](err); noTree || forced {
		return refuse(connect.CodeFailedPrecondition, "", "what would be left is no fabric: %v", err)
	}
	return refuse(connect.CodeFailedPrecondition, "", "%v: move those hosts, or add --force to cut them off", err)
}
