package nla

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"connectrpc.com/connect"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/steer"
	"weft/nla/internal/trace"
)

// traceLimit leaves time for a lookup on each of two hosts.
const traceLimit = 2*lookupLimit + 10*time.Second

// Trace implements [peer.Agent].
func (a *agent) Trace(ctx context.Context, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, traceLimit)
	defer cancel()
	return trace.Run(ctx, traced{a}, req)
}

func (s service) Trace(ctx context.Context, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	res, err := s.agent.Trace(ctx, req)
	if _, wrong := errors.AsType[trace.UsageError](err); wrong {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	} else if err != nil {
		return nil, refusal(err)
	}
	return res, nil
}

// traced implements [trace.Host].
type traced struct{ *agent }

func (t traced) State() (datapath.State, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.applied.view == nil {
		return datapath.State{}, fmt.Errorf("%s can't trace: %w", t.name, errNoView)
	}
	self, ok := t.applied.view.Hosts[t.name]
	if !ok {
		return datapath.State{}, fmt.Errorf("the directory has no host %s", t.name)
	}
	return wantedState(t.applied, self.ID, &t.atlas), nil
}

func (t traced) Run(trial datapath.Trial) ([]datapath.Finding, error) {
	return t.datapath.Tracer().Run(trial)
}

func (t traced) Consult(ctx context.Context, f datapath.Frame) { t.slowPath.Consult(ctx, f) }

func (t traced) Fragments(f datapath.Frame) [][]byte { return t.slowPath.Fragments(f) }

func (t traced) Overheard(vni encap.VNI, ip netip.Addr) (encap.MAC, bool) {
	return t.datapath.SlowPath().Overheard(vni, ip)
}

func (t traced) Continue(ctx context.Context, host model.HostName, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	return t.peers.Trace(ctx, host, req)
}

func (t traced) Idle(ifindex int) string {
	switch link, err := netlink.LinkByIndex(ifindex); {
	case err != nil:
		return "its device is gone"
	case link.Attrs().RawFlags&unix.IFF_UP == 0:
		return fmt.Sprintf("its device %s is down", link.Attrs().Name)
	case link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0:
		return fmt.Sprintf("its device %s has no carrier", link.Attrs().Name)
	}
	return ""
}

func (t traced) Path(to model.HostID, number int) trace.Path {
	t.mu.Lock() // so that the atlas and the pilot have the same ways
	peers, atlas := t.pilot.status(func(h model.Host) bool { return h.ID == to }), t.atlas
	t.mu.Unlock()
	if len(peers) == 0 || number >= len(peers[0].paths) {
		return trace.Path{Name: "gone just now", Uplink: t.uplinkNames[0], Chosen: true}
	}
	peer := peers[0]
	path := atlas.pathsOf(peer.way)[number]
	p := trace.Path{Name: path.Name, Uplink: t.uplinkNames[path.From], Dead: peer.paths[number].State == steer.Dead, Watched: peer.watched}
	p.Silent = peer.watched && unanswered(peer.paths)
	from, far := atlas.from[path.From], peer.way.to[path.To]
	p.Switches, p.Chosen = switchesOn(modes.NewChart(atlas.settings).Links(from, far, path), from.At, far.At)
	if path.Header.Bounce.Dst.IsValid() && len(p.Switches) == 1 { // it leaves even the switch that has both hosts
		p.Switches, p.Chosen = []string{from.At.Node, far.At.Node}, true
	}
	return p
}

// switchesOn lists the switches along a path's links. Without links, the switches choose the way.
func switchesOn(links []fabric.Link, from, to fabric.End) (switches []string, chosen bool) {
	switch {
	case from.Node == "" || to.Node == "":
		return nil, true
	case len(links) == 0 && from.Node != to.Node:
		return []string{from.Node, to.Node}, true
	}
	switches = []string{from.Node}
	for _, l := range links {
		if l.A.Node == switches[len(switches)-1] {
			l.A = l.B
		}
		switches = append(switches, l.A.Node)
	}
	return switches, false
}
