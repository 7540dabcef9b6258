package nla

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/internal/sniff"
	"weft/nla/internal/datapath"
)

const (
	// captureRest is how long a capture sleeps when no frame is waiting.
	captureRest = 10 * time.Millisecond
	// captureBatch is about how many bytes of frames go into one response.
	captureBatch = 1 << 18
)

var errStopping = errors.New("the agent has stopped")

// Capture sends what crosses a port's device, for as long as that is the port's.
func (s service) Capture(ctx context.Context, req *rpc.CaptureRequest, stream *connect.ServerStream[rpc.CaptureResponse]) error {
	port, err := model.ParsePortName(req.GetPort())
	if err != nil {
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	guest, ok := s.roster.Load().ByPort(port)
	if !ok {
		if host := s.view().Ports[port].Binding.Host; host != "" && host != s.name {
			return refusal(fmt.Errorf("port %s is on %s: capture there", port, host))
		}
		return refusal(fmt.Errorf("port %s is not attached on %s: 'weft get ports' says where it is", port, s.name))
	}
	socket, err := datapath.Capture(guest.Ifindex)
	if err != nil {
		return refusal(fmt.Errorf("capturing on %s: %w", guest.Device, err))
	}
	defer socket.Close()
	if err := stream.Send(&rpc.CaptureResponse{}); err != nil {
		return err
	}
	for ctx.Err() == nil {
		res, full, err := captured(socket)
		// The device may by now be another tenant's.
		if now, _ := s.roster.Load().ByDevice(guest.Ifindex); now.Port != port {
			return refusal(fmt.Errorf("port %s has left device %s", port, guest.Device))
		}
		if err == nil && len(res.Frames)+int(res.Missed) > 0 {
			err = stream.Send(res)
		}
		if err != nil {
			return err
		}
		if !full {
			pause.For(ctx, captureRest)
		}
	}
	return connect.NewError(connect.CodeUnavailable, errStopping)
}

// captured takes the frames that are waiting, or a full batch of them.
func captured(socket *sniff.Socket) (res *rpc.CaptureResponse, full bool, err error) {
	missed, err := socket.Missed()
	res = &rpc.CaptureResponse{Missed: uint64(missed)}
	for size := 0; err == nil && !full; full = size >= captureBatch {
		f, ok, err := socket.Next()
		if !ok {
			return res, false, err
		}
		res.Frames = append(res.Frames, &rpc.CapturedFrame{Time: timestamppb.New(f.Time), Sent: !f.Outgoing, Data: f.Data, Length: uint32(f.Length)})
		size += len(f.Data)
	}
	return res, full, err
}
