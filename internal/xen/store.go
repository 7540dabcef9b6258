package xen

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// A Store is XenStore, the tree in which Xen describes its guests' devices.
type Store interface {
	List(ctx context.Context, path string) ([]string, error)
	Read(ctx context.Context, path string) (string, error)
	Write(ctx context.Context, path, value string) error
}

// Tools reaches the store through Xen's programs, as Xen's own scripts do. They
// know whether it is a daemon or a domain.
type Tools struct{}

// List returns the names of a path's children.
func (Tools) List(ctx context.Context, path string) ([]string, error) {
	out, err := run(ctx, "xenstore-list", path)
	return strings.Fields(out), err
}

// Read returns a path's value.
func (Tools) Read(ctx context.Context, path string) (string, error) {
	return run(ctx, "xenstore-read", "-R", path)
}

// Write sets a path's value.
func (Tools) Write(ctx context.Context, path, value string) error {
	_, err := run(ctx, "xenstore-write", "-R", "--", path, value)
	return err
}

func run(ctx context.Context, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(exit.Stderr))
	}
	return string(out), err
}
