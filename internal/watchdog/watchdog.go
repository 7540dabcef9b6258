// Package watchdog tells systemd that a daemon is ready, and that it still works.
package watchdog

import (
	"context"
	"log/slog"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// checksPerTimeout lets a daemon on a busy machine be late a few times running.
const checksPerTimeout = 6

// Run reports that the daemon is ready. If its unit has a watchdog, Run feeds
// that each time that check passes, until ctx ends. Outside systemd it does nothing.
func Run(ctx context.Context, log *slog.Logger, check func(context.Context) error) {
	notify := func(state string) {
		if _, err := daemon.SdNotify(false, state); err != nil {
			log.Warn("cannot reach systemd", "err", err)
		}
	}
	notify(daemon.SdNotifyReady)
	timeout, err := daemon.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("ignoring systemd's watchdog", "err", err)
	}
	if timeout == 0 {
		return
	}

	ticker := time.NewTicker(timeout / checksPerTimeout)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		checkCtx, cancel := context.WithTimeout(ctx, timeout/2)
		err := check(checkCtx)
		cancel()
		if err == nil {
			notify(daemon.SdNotifyWatchdog)
		} else if ctx.Err() == nil {
			log.Error("not working; if this lasts, systemd restarts the daemon", "err", err)
		}
	}
}
