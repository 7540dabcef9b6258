package nla

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/version"
	"weft/nla/internal/roster"
)

// openSocket opens the socket for its owner alone: whoever can use it can put a
// device into any tenant's network.
func openSocket(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := new(net.Dialer).DialContext(ctx, "unix", path); err == nil {
			return nil, errors.Join(fmt.Errorf("another agent listens at %q: stop it, or choose another --socket", path), conn.Close())
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	// Linux gives the file the socket's mode, so there is no moment without it.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) }), err)
	}}
	return config.Listen(ctx, "unix", path)
}

// commandServer returns the server that answers host commands.
func (a *agent) commandServer() *http.Server {
	const maxRequest = 64 << 10
	mux := http.NewServeMux()
	mux.Handle(rpc.NewAgentServiceHandler(service{a}, connect.WithReadMaxBytes(maxRequest)))
	return &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
}

// servePeers answers the other hosts. While their port is taken, moves go through the server alone.
func (a *agent) servePeers(ctx context.Context) {
	persist(ctx, func() error {
		listener, err := net.Listen("tcp4", fmt.Sprint(":", model.PeerPort))
		a.mu.Lock()
		a.deaf = err
		a.mu.Unlock()
		if err != nil {
			return err
		}
		server := a.peers.Server(a.log)
		return serve(ctx, tls.NewListener(listener, server.TLSConfig), server)
	})
}

// serve runs a server until ctx ends.
func serve(ctx context.Context, listener net.Listener, server *http.Server) error {
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
		defer cancel()
		if server.Shutdown(grace) != nil {
			return server.Close()
		}
		return nil
	}
}

// service implements [rpc.AgentServiceHandler].
type service struct{ *agent }

func (s service) Status(context.Context, *rpc.StatusRequest) (*rpc.StatusResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known, _ := s.resolver.State()
	s.reconcileLocked()
	status := &rpc.StatusResponse{
		Host:        string(s.name),
		Version:     version.Version,
		Uplink:      strings.Join(s.uplinkNames, ","),
		Address:     s.uplinks()[0].Uplink.Address.String(),
		ReceivePath: "ebpf",
		Programmed:  s.failure == nil,
		Connected:   known.Offline == nil,
		Revision:    known.Revision,
		Warnings:    warningMessages(s.warnings(known)),
	}
	if s.datapath.KernelReceives() {
		status.ReceivePath = "kernel"
	}
	if known.View != nil {
		status.TunnelPort = uint32(known.View.Fabric.TunnelPort())
	}
	for _, g := range s.roster.Load().Guests {
		if g.Port == "" {
			continue
		}
		t, err := s.datapath.Traffic(g.Slot)
		if err != nil {
			return nil, err
		}
		status.Ports = append(status.Ports, &rpc.AttachedPort{
			Name: string(g.Port), Device: g.Device, Forwarding: boundTo(s.applied.view, g.Port, s.name), Incoming: g.Stage == roster.Incoming,
			SentPackets: t.SentPackets, SentBytes: t.SentBytes, ReceivedPackets: t.ReceivedPackets, ReceivedBytes: t.ReceivedBytes,
		})
	}
	return status, nil
}

func (s service) Attach(ctx context.Context, req *rpc.AttachRequest) (*rpc.AttachResponse, error) {
	port, err := model.ParsePortName(req.GetPort())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	wish := attachment{port: port, device: req.GetDevice(), move: req.GetMove()}
	if req.GetIncoming() {
		wish.stage = roster.Incoming
	}
	warnings, err := s.attach(ctx, wish)
	if err != nil {
		return nil, refusal(err)
	}
	return &rpc.AttachResponse{Warnings: warningMessages(warnings)}, nil
}

func (s service) Plug(ctx context.Context, req *rpc.PlugRequest) (*rpc.PlugResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	res, err := s.plug(ctx, req)
	if err != nil {
		return nil, refusal(err)
	}
	return res, nil
}

func (s service) Detach(ctx context.Context, req *rpc.DetachRequest) (*rpc.DetachResponse, error) {
	port, err := model.ParsePortName(req.GetPort())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	if err := s.detach(ctx, port); err != nil {
		return nil, refusal(err)
	}
	return &rpc.DetachResponse{}, nil
}

func (s service) Reset(_ context.Context, req *rpc.ResetRequest) (*rpc.ResetResponse, error) {
	if err := s.reset(req.GetForce()); err != nil {
		return nil, refusal(err)
	}
	return &rpc.ResetResponse{}, nil
}

// refusal keeps an error's own words. Connect would otherwise send those of a
// server's error inside it.
func refusal(err error) error {
	return connect.NewError(connect.CodeFailedPrecondition, errors.New(err.Error()))
}

func warningMessages(warnings []warning) []*rpc.Warning {
	var messages []*rpc.Warning
	for _, w := range warnings {
		messages = append(messages, &rpc.Warning{Code: w.code, Message: w.message, Remedy: w.remedy})
	}
	return messages
}
