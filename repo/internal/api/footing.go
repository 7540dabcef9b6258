package api

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync/atomic"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/store"
)

// A footing is what lets a Follow stream go on while its server has no quorum.
type footing struct {
	// readOnly is set when the quorum goes, and cleared when a sync has been through the store again.
	readOnly atomic.Bool
	// unstored is a report that waits for the quorum. It is the receiver's.
	unstored *rpc.HostReport
	// servers are those that the host has been told of. They are the sender's.
	servers []model.Server
}

// offer stores a report now, or else at the first sync that finds a quorum, and room.
func (f *session) offer(ctx context.Context, report *rpc.HostReport) error {
	err := f.report(ctx, report)
	if f.unstored = nil; errors.Is(err, store.ErrNoQuorum) || errors.Is(err, store.ErrFull) {
		f.unstored = report
		f.readOnly.Store(true)
		return nil
	}
	return err
}

// checkFloor refuses a host whose view this server would set back. With a quorum its word is final.
func (f *session) checkFloor(first *rpc.FollowRequest) error {
	have, floor := f.Store.State().Revision, max(first.GetAtLeast(), first.GetProgrammed())
	if !f.readOnly.Load() || have >= floor {
		return nil
	}
	return rpc.ReadOnlyError(fmt.Sprintf("%s, and at revision %d it is behind this host, which is at %d", noQuorum, have, floor))
}

// catchUp brings the server's memory up to date, if it can.
func (f *session) catchUp(ctx context.Context) error {
	_, err := f.Store.Sync(ctx)
	if err == nil && f.unstored != nil {
		err = f.offer(ctx, f.unstored)
	}
	lost := errors.Is(err, store.ErrNoQuorum)
	if f.readOnly.Store(lost || f.unstored != nil); lost {
		return nil
	}
	return err
}

// warn tells the host at once when the quorum goes, until ctx ends.
func (f *session) warn(ctx context.Context) {
	for {
		has, changed := f.Store.Quorum()
		if !has && !f.readOnly.Swap(true) {
			f.view.Sync(0)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// sign adds to a response what the host should know of the servers.
func (f *session) sign(part *rpc.FollowResponse) {
	if part.ReadOnly = f.readOnly.Load(); part.GetMore() {
		return
	}
	if servers := f.Store.State().Servers(); !reflect.DeepEqual(servers, f.servers) {
		f.servers = servers
		for _, s := range servers {
			part.Servers = append(part.Servers, rpc.FromServer(s))
		}
	}
}
