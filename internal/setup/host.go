package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/enrol"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// patience is how long a daemon that has started gets to answer, or to become healthy.
const patience = 20 * time.Second

// A host is this machine, with the operator's choices checked and filled in.
type host struct {
	Options
	lock        *os.File
	settings    *settings
	dataDir     string
	name        model.HostName
	credentials *pki.Credentials // nil if it has never joined
}

// openHost finds what is wrong with the choices before anything changes.
func openHost(ctx context.Context, opts Options) (*host, error) {
	lock, err := prepare(ctx)
	if err != nil {
		return nil, err
	}
	h := &host{Options: opts, lock: lock}
	if err := h.read(); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return h, nil
}

func (h *host) read() (err error) {
	if h.settings, err = readSettings(filepath.Join(paths.Settings, "agent.yaml")); err != nil {
		return err
	}
	devices, err := listDevices()
	if err != nil {
		return fmt.Errorf("listing this host's devices: %w", err)
	}
	if h.Uplink, err = pickUplink(devices, cmp.Or(h.Uplink, h.settings.get("uplink"))); err != nil {
		return err
	}
	h.dataDir = cmp.Or(h.settings.get("data-dir"), paths.AgentData)
	if h.credentials, err = enrol.Load(h.dataDir); err != nil {
		return err
	}
	if h.credentials != nil {
		h.Name = cmp.Or(h.Name, h.credentials.Name())
	}
	h.name, err = enrol.Name(cmp.Or(h.Name, h.settings.get("name")))
	return err
}

func (h *host) elsewhere() error {
	return fmt.Errorf("this host has joined the cluster of another server, at %s: to leave that, run 'weft reset', and remove %s",
		strings.Join(h.credentials.Servers, " or "), h.dataDir)
}

func (h *host) join(ctx context.Context, token *pki.Token) (Result, error) {
	if err := h.enrol(ctx, token); err != nil {
		return Result{}, err
	}
	status, err := h.startAgent(ctx)
	if err != nil {
		return Result{}, err
	}
	address, err := netip.ParseAddr(status.GetAddress())
	if err != nil {
		return Result{}, fmt.Errorf("the agent's status: %w", err)
	}
	return Result{
		Host: h.name, Uplink: h.Uplink, Address: address, Warnings: status.GetWarnings(),
		Open: []Opening{hostOpening(uint16(status.GetTunnelPort()))}, Restart: libvirtWithoutHook(ctx),
	}, nil
}

// enrol gets the agent credentials, unless it has some that work.
func (h *host) enrol(ctx context.Context, token *pki.Token) error {
	old := h.credentials
	if old != nil && token != nil && token.CA != old.CA() {
		return h.elsewhere()
	}
	refusal := refusalOf(ctx, old)
	expired := rpc.IsExpiry(refusal) // it joins again with the same key, and so stays the same host
	switch member := old != nil && (refusal == nil || expired); {
	case member && string(h.name) != old.Name():
		return fmt.Errorf("this host has joined as %q: to call it %q, first run 'weft host delete %[1]s' on a server", old.Name(), h.name)
	case member && !expired:
		return nil
	case expired && token == nil:
		return refusal
	case token == nil:
		return errors.New("this host is no member of a cluster, so it needs a token: run 'weft token create' on a server, and then 'weft join TOKEN' here")
	case old != nil && !expired:
		if err := enrol.DiscardRevokedKey(h.dataDir, old); err != nil {
			return err
		}
	}
	fmt.Fprintf(h.Progress, "Joining the cluster as %s\n", h.name)
	_, err := enrol.Join(ctx, h.dataDir, *token, h.name, h.Replace)
	return err
}

// refusalOf returns an error only if a server says that credentials are revoked, or have expired.
func refusalOf(ctx context.Context, credentials *pki.Credentials) error {
	if credentials == nil {
		return nil
	}
	c, err := client.New(credentials)
	if err != nil {
		return nil
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if _, err = c.Directory.CheckMember(ctx, &rpc.CheckMemberRequest{}); connect.CodeOf(err) != connect.CodeUnauthenticated {
		return nil
	}
	return c.Explain(err)
}

func (h *host) startAgent(ctx context.Context) (*rpc.StatusResponse, error) {
	if _, err := h.settings.set("uplink", h.Uplink); err != nil {
		return nil, err
	}
	status, err := h.health(ctx)
	outdated := err != nil || status.GetUplink() != h.Uplink || status.GetHost() != string(h.name)
	if err := agentUnit.enable(ctx, outdated, h.Progress); err != nil {
		return nil, err
	}
	for giveUp := time.Now().Add(patience); ; {
		if status, err = h.health(ctx); err == nil {
			return status, nil
		}
		if time.Now().After(giveUp) {
			return nil, fmt.Errorf("the agent has started and keeps trying, but is not healthy: %w", err)
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// health returns the status of an agent that is programmed and in touch with a server.
func (h *host) health(ctx context.Context) (*rpc.StatusResponse, error) {
	status, err := h.Status(ctx, cmp.Or(h.settings.get("socket"), paths.Socket))
	if err != nil || status.GetProgrammed() && status.GetConnected() {
		return status, err
	}
	for _, w := range status.GetWarnings() {
		err = errors.Join(err, errors.New(w.GetMessage()))
	}
	return nil, cmp.Or(err, errors.New("it has not programmed the kernel"))
}
