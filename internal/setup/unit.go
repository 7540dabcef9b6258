package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"
)

// A Unit is one of systemd's services, named without its suffix.
type Unit string

const (
	agentUnit  Unit = "weft-agent"
	serverUnit Unit = "weft-server"
)

func systemctl(ctx context.Context, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, "systemctl", args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("systemctl %s: %s", strings.Join(args, " "), strings.TrimSpace(string(exit.Stderr)))
	}
	return strings.TrimSpace(string(out)), err
}

func (u Unit) property(ctx context.Context, name string) (string, error) {
	return systemctl(ctx, "show", "--value", "--property", name, string(u))
}

func (u Unit) active(ctx context.Context) bool {
	state, _ := u.property(ctx, "ActiveState")
	return state == "active"
}

func checkUnits(ctx context.Context) error {
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return errors.New("systemd is not running: have this machine's own init run 'weft server' and 'weft agent'")
	}
	state, err := agentUnit.property(ctx, "LoadState")
	if err == nil && state == "not-found" {
		return fmt.Errorf("there is no %s.service: install weft's package, or run 'make install'", agentUnit)
	}
	return err
}

// enable has the unit run now and at each boot, and returns when it is ready.
// It restarts one that is running only if that is outdated.
func (u Unit) enable(ctx context.Context, outdated bool, progress io.Writer) error {
	if outdated || !u.active(ctx) {
		fmt.Fprintf(progress, "Starting %s\n", u)
		began := time.Now()
		if _, err := systemctl(ctx, "restart", string(u)); err != nil {
			_, _ = systemctl(ctx, "stop", string(u)) // or it would fail again each second
			return fmt.Errorf("%s did not start: %s", u, u.lastWords(ctx, began, err))
		}
	}
	_, err := systemctl(ctx, "enable", string(u))
	return err
}

// lastWords returns the end of the daemon's log, or else what systemd said.
func (u Unit) lastWords(ctx context.Context, since time.Time, failure error) string {
	_ = exec.CommandContext(ctx, "journalctl", "--sync").Run()
	out, _ := exec.CommandContext(ctx, "journalctl", "--quiet", "--output=cat", "--lines=5",
		"--identifier="+string(u), fmt.Sprintf("--since=@%d.%06d", since.Unix(), since.Nanosecond()/1000)).Output()
	if len(out) == 0 {
		return failure.Error()
	}
	return "its log ends with\n" + strings.TrimSpace(string(out))
}
