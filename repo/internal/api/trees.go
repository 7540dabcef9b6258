package api

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/switchd/portland"
	"weft/lmac"
)

// While a tree is new or has just moved, a call looks ever more slowly whether the switches have it, between these bounds.
const (
	firstLook = 2 * time.Millisecond
	lastLook  = 128 * time.Millisecond
)

func (s *service) LeaseTrees(ctx context.Context, req *rpc.LeaseTreesRequest) (*rpc.LeaseTreesResponse, error) {
	sender, wishes, err := readWishes(req)
	if err != nil {
		return nil, err
	}
	current := s.Store.State()
	if !current.Fabric.Replicates() {
		return nil, fail(connect.CodeFailedPrecondition, "only the switches of a discovered portland fabric have multicast trees")
	}
	// A server that passes a call on has made this check.
	if caller := callOf(ctx).caller; caller.Role == pki.RoleHost {
		host, err := member(current, caller)
		if err != nil {
			return nil, err
		}
		if !s.office.IsAt(current.Fabric, host, sender) {
			return nil, fail(connect.CodePermissionDenied, "a host leases trees only for itself, and %s is not known to be at %s", host.Name, sender)
		}
	}
	m, holder, err := s.fabricManager(ctx)
	if err != nil {
		return nil, err
	}
	if holder != nil {
		return holder.Switches.LeaseTrees(ctx, req)
	}

	ids := make([]uint32, len(wishes))
	m.WithTrees(func(now time.Duration, trees *portland.Manager) (planting bool) {
		for i, w := range wishes {
			// A network that has just been deleted must not cost the host its other trees.
			if _, exists := current.Network(w.Network); !exists {
				continue
			}
			var news bool
			ids[i], news = trees.Lease(now, sender, w)
			planting = planting || news
		}
		return planting
	})
	res := &rpc.LeaseTreesResponse{Trees: make([]uint32, len(ids)), TermMs: uint32(portland.Term.Milliseconds())}
	for pause := firstLook; ; pause *= 2 {
		m.WithTrees(func(_ time.Duration, trees *portland.Manager) bool {
			for i, id := range ids {
				if trees.Ready(id, sender) {
					res.Trees[i] = id
				}
			}
			return false
		})
		if pause > lastLook || slices.Equal(res.GetTrees(), ids) {
			return res, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

const pmacLen = 3

func readPMACs(b []byte) (hosts []lmac.PMAC, ok bool) {
	if len(b) == 0 || len(b)%pmacLen != 0 || slices.Contains(b, 0) {
		return nil, false
	}
	for h := range slices.Chunk(b, pmacLen) {
		hosts = append(hosts, lmac.PMAC{Pod: h[0], Position: h[1], Port: h[2]})
	}
	return hosts, true
}

func readWishes(req *rpc.LeaseTreesRequest) (none lmac.PMAC, wishes []portland.Wish, _ error) {
	sender, _ := readPMACs(req.GetSender())
	if len(sender) != 1 {
		return none, nil, fail(connect.CodeInvalidArgument, "the sender must be a pod, a position and a port, each a byte from 1")
	}
	if n := len(req.GetWishes()); n > rpc.MaxTreeWishes {
		return none, nil, fail(connect.CodeInvalidArgument, "a call may ask for %d trees, not %d", rpc.MaxTreeWishes, n)
	}
	for i, w := range req.GetWishes() {
		network, err := model.ParseNetworkName(w.GetNetwork())
		if err != nil {
			return none, nil, fail(connect.CodeInvalidArgument, "wish %d: %v", i+1, err)
		}
		group, err := netip.ParseAddr(w.GetGroup())
		if err != nil || !group.IsMulticast() && group != model.AllMulticast {
			return none, nil, fail(connect.CodeInvalidArgument, "wish %d: %.80q is not a multicast address, nor ::", i+1, w.GetGroup())
		}
		members, ok := readPMACs(w.GetMembers())
		if !ok || len(members) > model.MaxHosts {
			return none, nil, fail(connect.CodeInvalidArgument, "wish %d: the members must be 1 to %d hosts' pod, position and port, each a byte from 1", i+1, model.MaxHosts)
		}
		wishes = append(wishes, portland.Wish{Network: network, Group: group, Members: members})
	}
	return sender[0], wishes, nil
}
