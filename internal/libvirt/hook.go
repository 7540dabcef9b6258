package libvirt

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"weft/internal/rpc"
)

const (
	// timeout outlasts the agent's restart, and then the longest that it takes to answer.
	timeout = 40 * time.Second
	// reconnectTimeout is short, because the guest can't be managed meanwhile.
	reconnectTimeout = 3 * time.Second
	// maxDomain is more than libvirt takes.
	maxDomain = 16 << 20
)

// A Hook answers libvirt's calls about QEMU guests.
type Hook struct {
	// Plug asks the agent, and gives up when its context ends.
	Plug func(context.Context, *rpc.PlugRequest) (*rpc.PlugResponse, error)
	// IsOurs reports whether a bridge is a network's.
	IsOurs func(bridge string) bool
	// MarkerDir holds what one call leaves for the next.
	MarkerDir string
	Status    StatusDir
	// Log hears of what went wrong, but is no reason to stop a guest.
	Log io.Writer
}

// Run handles one operation on the domain in input. An error stops the guest,
// and is returned only for one that is starting and is known to use weft.
func (h Hook) Run(ctx context.Context, operation string, input io.Reader) error {
	limit := timeout
	if operation == "reconnect" {
		limit = reconnectTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	// A domain that can't be read may well be none of weft's business. If it is
	// on a network's bridge, the agent finds it there.
	found, err := h.examine(ctx, input)
	if err != nil {
		fmt.Fprintln(h.Log, "weft: leaving this guest alone:", err)
		return nil
	}
	incoming := markerOf(h.MarkerDir, found.domain)
	switch operation {
	case "migrate":
		incoming.set()
	case "prepare":
		incoming.expire()
		return h.plug(ctx, found.withoutDevices(), rpc.Occasion_OCCASION_START)
	case "start":
		if incoming.isSet() {
			return h.plug(ctx, found, rpc.Occasion_OCCASION_MIGRATION)
		}
		return h.plug(ctx, found, rpc.Occasion_OCCASION_START)
	case "started":
		// Even a fresh marker misleads after an offline migration. By now libvirt
		// has written down what it is doing, and the guest is still in its firmware.
		defer incoming.clear()
		if incoming.isSet() && h.Status.booting(found.domain.Name) {
			return h.plug(ctx, found, rpc.Occasion_OCCASION_START)
		}
	case "stopped":
		incoming.clear()
		// Only a TAP that libvirt does not manage still has a name, and still exists.
		found.nics = slices.DeleteFunc(found.nics, func(n nic) bool { return n.device == "" })
		found.fault = nil
		if err := h.plug(ctx, found, rpc.Occasion_OCCASION_STOPPED); err != nil {
			fmt.Fprintln(h.Log, "weft:", err)
		}
	case "release":
		incoming.clear()
	case "reconnect":
		if err := h.plug(ctx, found, rpc.Occasion_OCCASION_RUNNING); err != nil {
			fmt.Fprintln(h.Log, "weft:", err)
		}
	}
	return nil
}

// A finding is what the hook has learnt of a domain.
type finding struct {
	domain domain
	nics   []nic
	fault  error // in what the domain asks of weft
}

// examine returns when ctx ends, although neither a pipe nor the kernel can be told to.
func (h Hook) examine(ctx context.Context, input io.Reader) (finding, error) {
	var found finding
	done := make(chan error, 1)
	go func() {
		defer func() {
			if fault := recover(); fault != nil { // libvirt would end a running guest for it
				done <- fmt.Errorf("reading the domain: %v", fault)
			}
		}()
		text, err := io.ReadAll(io.LimitReader(input, maxDomain))
		if err == nil {
			found.domain, err = parseDomain(text)
		}
		if err == nil {
			found.nics, found.fault = found.domain.nics(h.IsOurs)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return found, err
	case <-ctx.Done():
		return finding{}, fmt.Errorf("reading the domain: %w", ctx.Err())
	}
}

// withoutDevices is for "prepare", at which a TAP may have a name but does not exist.
func (f finding) withoutDevices() finding {
	for i := range f.nics {
		f.nics[i].device = ""
	}
	return f
}

// plug takes the interfaces in order, so that the first one's port gets the domain's name.
func (h Hook) plug(ctx context.Context, found finding, occasion rpc.Occasion) error {
	failure := found.fault
	for _, n := range found.nics {
		if failure != nil && occasion != rpc.Occasion_OCCASION_RUNNING && occasion != rpc.Occasion_OCCASION_STOPPED {
			break
		}
		res, err := h.Plug(ctx, &rpc.PlugRequest{
			Port: string(n.port), Bridge: string(n.bridge), Mac: n.mac.String(),
			Guest: found.domain.Name, Device: n.device, Occasion: occasion,
		})
		if err != nil {
			failure = errors.Join(failure, fmt.Errorf("interface %s: %w", n.mac, err))
		}
		for _, w := range res.GetWarnings() {
			fmt.Fprintf(h.Log, "weft: %s: %s\n", w.GetMessage(), w.GetRemedy())
		}
	}
	return failure
}
