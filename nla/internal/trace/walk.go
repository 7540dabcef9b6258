package trace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/slowpath/wire"
)

// maxCopies is how many copies of a broadcast one host follows.
const maxCopies = 16

// atLeast begins the count of a broadcast whose copies were not all followed.
const atLeast = "to at least "

// A walk is one host's part of a trace.
type walk struct {
	datapath.State
	host    Host
	request *rpc.TraceRequest
	sender  datapath.Slot // of the guest that the frame is from, if that is here
	stays   bool          // only an answer to the sender matters
	routed  *datapath.Routed

	steps  []*rpc.TraceStep
	answer []byte // what weft has told the sender
}

func (w *walk) refresh() (err error) {
	w.State, err = w.host.State()
	return err
}

func (w *walk) say(stage, format string, args ...any) {
	w.steps = append(w.steps, &rpc.TraceStep{Host: string(w.self()), Stage: stage, Text: fmt.Sprintf(format, args...)})
}

// follow runs one program, and follows all that comes out of it.
func (w *walk) follow(ctx context.Context, trial datapath.Trial) (*rpc.Verdict, error) {
	trial.WithoutAgent = w.request.GetWithoutAgent()
	findings, err := w.host.Run(trial)
	if err != nil {
		return nil, err
	}
	// Such a frame passes every check again, so only its second time is told.
	for _, f := range findings {
		if asked, ok := f.(datapath.Asked); ok && (asked.Errand == datapath.Miss || asked.Errand == datapath.Stranger) {
			return w.consult(ctx, asked.Frame)
		}
	}
	var ends []datapath.Finding
	for _, f := range findings {
		if !w.tell(f, trial.Frame()) {
			ends = append(ends, f)
		}
	}
	// The agent's part in a drop is to send an error.
	if i := slices.IndexFunc(ends, isDrop); i > 0 {
		if _, asked := ends[0].(datapath.Asked); asked {
			w.say("agent", "the gateway answers with an ICMP error")
			ends = ends[i:]
		}
	}
	switch len(ends) {
	case 0:
		return w.lost("without a count: it is for nobody else, or a physical segment that another host joins"), nil
	case 1:
		return w.end(ctx, ends[0])
	}
	return w.spread(ctx, ends)
}

func isDrop(f datapath.Finding) bool {
	_, dropped := f.(datapath.Dropped)
	return dropped
}

func (w *walk) consult(ctx context.Context, f datapath.Frame) (*rpc.Verdict, error) {
	w.say("directory", "the tables can't settle it, so the agent holds it and asks the directory; the host keeps the answer, as for a real packet")
	w.host.Consult(ctx, f)
	if err := w.refresh(); err != nil {
		return nil, err
	}
	return w.follow(ctx, datapath.Again(f))
}

// end follows what a program has done with a frame.
func (w *walk) end(ctx context.Context, f datapath.Finding) (*rpc.Verdict, error) {
	switch f := f.(type) {
	case datapath.Dropped:
		v := w.lost("(%s): the frame %s", f.Reason, meanings[f.Reason])
		if v.Reason = f.Reason; f.Slot != datapath.UplinkSlot {
			v.Ports = []string{w.path(f.Slot)}
		}
		return v, nil
	case datapath.Passed:
		return w.follow(ctx, f.Trial)
	case datapath.Delivered:
		return w.deliver(f), nil
	case datapath.Sent:
		return w.cross(ctx, f)
	case datapath.Asked:
		return w.ask(ctx, f.Frame)
	case datapath.Left:
		w.tellExit(f.Frame)
		return w.delivered("to the stack of %s, which routes it outside", w.self()), nil
	}
	return w.delivered("to the stack of %s: it is no guest's", w.self()), nil
}

func (w *walk) deliver(f datapath.Delivered) *rpc.Verdict {
	_, asks := wire.Target(f.Frame)
	if f.To == w.sender && (asks || w.routed != nil && w.routed.Gateway) {
		w.answer = f.Frame
		return w.delivered("to weft on %s, which answers with %s", w.self(), Summarize(f.Frame).GetText())
	}
	if port, network := w.holder(f.To); port.Name != "" && len(port.GroupsIn(w.View.Networks[network])) == 0 {
		w.say("firewall", "%s has no security group, and so accepts everything", port.Name)
	}
	v := w.delivered("to %s on %s", w.name(f.To), w.self())
	v.Ports = []string{w.path(f.To)}
	if idle := w.host.Idle(w.device(f.To)); idle != "" {
		v.Text += ", but " + idle
	}
	return v
}

// ask says what the agent would do with a frame that is left to it.
func (w *walk) ask(ctx context.Context, f datapath.Frame) (*rpc.Verdict, error) {
	switch f.Errand {
	case datapath.TooBig:
		if fragments := w.host.Fragments(f); len(fragments) > 0 {
			w.say("agent", "it exceeds the MTU, so the agent cuts it into %d fragments; the trace follows the first", len(fragments))
			f.Data = fragments[0]
		} else {
			w.say("agent", "it exceeds the MTU, and the agent answers with an ICMP error")
		}
		return w.follow(ctx, datapath.Again(f))
	case datapath.NoNeighbour:
		w.say("agent", "the gateway has not heard from the next hop, so the agent holds the packet and asks for it")
		return w.lost("unless the next hop answers within 3 seconds"), nil
	}
	return w.delivered("to the agent on %s, which serves the gateway's addresses, DHCP and DNS", w.self()), nil
}

// cross takes a frame through the fabric.
func (w *walk) cross(ctx context.Context, f datapath.Sent) (*rpc.Verdict, error) {
	to := w.hostNumbered(f.To)
	if to == "" || w.stays {
		return w.delivered("to the fabric"), nil
	}
	switch f.Path {
	case datapath.ByKernel:
		w.say("path", "to %s through the kernel's VXLAN device, by the host's own routes", to)
	case datapath.ByTree:
		w.say("path", "to %s along the group's tree, where the switches make the copies", to)
	default:
		path := w.host.Path(f.To, f.Path)
		switch w.tellPath(to, f, path); {
		case path.Silent:
			return w.lostInFabric("%s answers the probes of %s on no path; see 'weft doctor %[1]s'", to, w.self()), nil
		case path.Dead && path.Watched:
			return w.lostInFabric("path %d from %s to %s answers no probes; see 'weft paths %[3]s'", f.Path, w.self(), to), nil
		}
	}
	req := &rpc.TraceRequest{Origin: rpc.Origin_ORIGIN_FABRIC, Subject: &rpc.TraceRequest_Frame{Frame: f.Frame}, WithoutAgent: w.request.GetWithoutAgent()}
	if f.Wrapped {
		req.Origin = rpc.Origin_ORIGIN_TUNNEL
	}
	return w.continueOn(ctx, to, req)
}

func (w *walk) continueOn(ctx context.Context, host model.HostName, req *rpc.TraceRequest) (*rpc.Verdict, error) {
	req = proto.CloneOf(req)
	req.Hops = w.request.GetHops() + 1
	res, err := w.host.Continue(ctx, host, req)
	if w.steps = append(w.steps, res.GetSteps()...); err == nil && res.GetVerdict() == nil {
		err = errors.New(res.GetFailure())
	}
	return res.GetVerdict(), err
}

// spread follows the copies of a frame, and sums their verdicts up.
func (w *walk) spread(ctx context.Context, copies []datapath.Finding) (*rpc.Verdict, error) {
	if w.stays {
		return w.delivered("to the other guests"), nil
	}
	w.say("copies", "it is copied %d times", len(copies))
	partial := len(copies) > maxCopies
	if partial {
		// Those for ports here come first, and those for other hosts last.
		w.say("copies", "the trace follows only the first %d and the last %[1]d", maxCopies/2)
		copies = slices.Delete(copies, maxCopies/2, len(copies)-maxCopies/2)
	}
	var ports []string
	var best *rpc.Verdict
	var failure error
	for _, c := range copies {
		v, err := w.end(ctx, c)
		if err != nil {
			w.say("copy", "not followed: %v", err)
			partial, failure = true, cmp.Or(failure, err)
			continue
		}
		w.steps = append(w.steps, &rpc.TraceStep{Host: v.GetHost(), Stage: "copy", Text: v.GetText()})
		if v.GetDelivered() {
			ports = append(ports, v.GetPorts()...)
			partial = partial || strings.HasPrefix(v.GetText(), "delivered "+atLeast) // a relay has made copies too
		}
		if best == nil || v.GetDelivered() && (!best.GetDelivered() || len(v.GetPorts()) > 0) {
			best = v
		}
	}
	switch {
	case failure != nil && !best.GetDelivered():
		return nil, failure // that copy may well arrive
	case partial && len(ports) == 1:
		best = w.delivered(atLeast + "1 port")
	case partial && len(ports) > 1:
		best = w.delivered(atLeast+"%d ports", len(ports))
	case len(ports) > 1:
		best = w.delivered("to %d ports", len(ports))
	default:
		return best, nil
	}
	best.Ports = ports
	return best, nil
}

func (w *walk) delivered(format string, args ...any) *rpc.Verdict {
	return &rpc.Verdict{Delivered: true, Host: string(w.self()), Text: "delivered " + fmt.Sprintf(format, args...)}
}

func (w *walk) lost(format string, args ...any) *rpc.Verdict {
	return &rpc.Verdict{Host: string(w.self()), Text: fmt.Sprintf("dropped on %s %s", w.self(), fmt.Sprintf(format, args...))}
}

func (w *walk) lostInFabric(format string, args ...any) *rpc.Verdict {
	return &rpc.Verdict{Host: string(w.self()), Text: "dropped in the fabric: " + fmt.Sprintf(format, args...)}
}
