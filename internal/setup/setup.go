// Package setup makes a machine that has weft's package a host of a cluster.
// Each step looks at what is there first, so a run can be repeated, or cut short.
package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"

	"weft/internal/dirlock"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// Options are the operator's choices, and the way to the agent.
type Options struct {
	// Uplink is, by default, the one in the settings, or else the only one.
	Uplink string
	// Name is, by default, the one that the host had, or else the machine's.
	Name string
	// Replace takes the name from an offline host.
	Replace bool
	// Progress is told of each step that changes something.
	Progress io.Writer
	// Status asks the agent at a socket how it is.
	Status func(ctx context.Context, socket string) (*rpc.StatusResponse, error)
}

// A Result is a healthy host, and what is left for its operator to do.
type Result struct {
	Host     model.HostName
	Uplink   string
	Address  netip.Addr
	Warnings []*rpc.Warning
	// Open lists what a firewall must let in.
	Open []Opening
	// Restart lists libvirt's daemons that are older than weft's hook.
	Restart []Unit
	// Token lets other hosts join. Only Init makes one.
	Token string
	// Server is the machine's name as a server, if it has joined as one.
	Server string
}

// Init starts a cluster on this machine, and makes the machine its first host.
// Addresses to advertise, if any, replace those in the server's settings.
func Init(ctx context.Context, opts Options, advertise []string) (Result, error) {
	if err := checkAdvertise(advertise); err != nil {
		return Result{}, err
	}
	h, err := openHost(ctx, opts)
	if err != nil {
		return Result{}, err
	}
	defer h.lock.Close()
	s, err := openServer()
	if err != nil {
		return Result{}, err
	}
	if h.credentials != nil {
		// A second server would start a second cluster.
		admin, err := s.admin()
		if errors.Is(err, fs.ErrNotExist) || err == nil && admin.CA() != h.credentials.CA() {
			return Result{}, h.elsewhere()
		}
	}
	if err := s.start(ctx, advertise, false, opts.Progress); err != nil {
		return Result{}, err
	}
	token, err := s.token(ctx)
	if err != nil {
		return Result{}, err
	}
	result, err := h.join(ctx, &token)
	result.Open, result.Token = append(result.Open, s.openings()...), token.Encode()
	return result, err
}

// Join makes this machine a host of the token's cluster. The token may be nil
// for one that is a member already. It is stored nowhere.
func Join(ctx context.Context, opts Options, token *pki.Token) (Result, error) {
	h, err := openHost(ctx, opts)
	if err != nil {
		return Result{}, err
	}
	defer h.lock.Close()
	return h.join(ctx, token)
}

// JoinAsServer is [Join] for a machine that becomes one of the cluster's servers too.
func JoinAsServer(ctx context.Context, opts Options, token *pki.Token, choices ServerOptions) (Result, error) {
	if err := checkAdvertise(choices.Advertise); err != nil {
		return Result{}, err
	}
	h, err := openHost(ctx, opts)
	if err != nil {
		return Result{}, err
	}
	defer h.lock.Close()
	if h.credentials != nil && token != nil && token.CA != h.credentials.CA() {
		return Result{}, h.elsewhere()
	}
	s, err := openServer()
	if err != nil {
		return Result{}, err
	}
	identity, err := s.join(ctx, token, choices, opts)
	if err != nil {
		return Result{}, err
	}
	result, err := h.join(ctx, token)
	result.Open, result.Server = append(result.Open, s.openings()...), identity.Name()
	return result, err
}

// prepare checks that the machine can be set up, and keeps other runs out until
// the file is closed.
func prepare(ctx context.Context) (*os.File, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("setting a host up takes root's privileges: run this with sudo")
	}
	if err := checkUnits(ctx); err != nil {
		return nil, err
	}
	// The server, which is not root, must get through both, whatever the umask.
	for _, dir := range []string{paths.Settings, filepath.Dir(paths.ServerData)} {
		if err := os.Mkdir(dir, 0o755); !errors.Is(err, fs.ErrExist) {
			if err = cmp.Or(err, os.Chmod(dir, 0o755)); err != nil {
				return nil, err
			}
		}
	}
	lock, err := dirlock.Lock(paths.Settings)
	if errors.Is(err, dirlock.ErrBusy) {
		return nil, fmt.Errorf("%w: wait for the other 'weft init' or 'weft join' to end", err)
	}
	return lock, err
}
