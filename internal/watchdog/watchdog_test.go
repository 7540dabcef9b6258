package watchdog

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func TestOnlyAPassedCheckFeedsTheWatchdog(t *testing.T) {
	addr := &net.UnixAddr{Net: "unixgram", Name: filepath.Join(t.TempDir(), "s")}
	systemd, err := net.ListenUnixgram(addr.Net, addr)
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", addr.Name)
	t.Setenv("WATCHDOG_USEC", "6000")
	t.Setenv("WATCHDOG_PID", "")

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	checks := 0
	Run(ctx, slog.New(slog.DiscardHandler), func(ctx context.Context) error {
		switch checks++; checks {
		case 1, 4:
			return nil
		case 2:
			<-ctx.Done() // a hang
		case 3:
		default:
			stop()
		}
		return errors.New("broken")
	})

	want := []string{"READY=1", "WATCHDOG=1", "WATCHDOG=1", "end"}
	if _, err := systemd.WriteToUnix([]byte("end"), addr); err != nil {
		t.Fatal(err)
	}
	if err := systemd.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	var got []string
	for buf := make([]byte, 64); !slices.Contains(got, "end"); {
		n, err := systemd.Read(buf)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, string(buf[:n]))
	}
	if !slices.Equal(got, want) {
		t.Errorf("systemd got %q, want %q", got, want)
	}
}
