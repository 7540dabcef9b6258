package nla

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
)

// joinPatience is how long a new host waits for a server that is restarting.
// After that, a wrong address or a firewall is likelier, and needs an operator.
const joinPatience = 10 * time.Second

// enrol returns the host's credentials, and joins the cluster if it has none.
func enrol(ctx context.Context, cfg Config, dir string, log *slog.Logger) (*pki.Credentials, error) {
	path := filepath.Join(dir, credentialsFile)
	credentials, err := pki.LoadCredentials(path)
	if !errors.Is(err, fs.ErrNotExist) {
		if err == nil && cfg.Name != "" && !strings.EqualFold(cfg.Name, credentials.Name()) {
			log.Warn("ignoring --name: this host has joined under another", "name", credentials.Name())
		}
		return credentials, err
	}

	if cfg.Join == "" {
		return nil, fmt.Errorf("this host has joined no cluster (there is no %s): run 'weft token create' on a server, and give the token to --join", path)
	}
	token, err := pki.ParseToken(cfg.Join)
	if err != nil {
		return nil, err
	}
	name, err := hostName(cfg.Name)
	if err != nil {
		return nil, fmt.Errorf("%w; choose a name with --name", err)
	}
	if credentials, err = join(ctx, token, name, dir); err != nil {
		return nil, fmt.Errorf("joining the cluster: %w", err)
	}
	log.Info("joined the cluster", "host", name)
	return credentials, credentials.Save(path)
}

func hostName(chosen string) (name model.HostName, err error) {
	if chosen == "" {
		if chosen, err = os.Hostname(); err != nil {
			return "", err
		}
	}
	return model.ParseHostName(chosen)
}

func join(ctx context.Context, token pki.Token, name model.HostName, dir string) (*pki.Credentials, error) {
	const pause, attempt = 500 * time.Millisecond, 20 * time.Second
	for giveUp := time.Now().Add(joinPatience); ; {
		attemptCtx, cancel := context.WithTimeout(ctx, attempt)
		credentials, err := client.Join(attemptCtx, token, name, dir)
		cancel()
		if !client.Unreachable(err) || time.Now().After(giveUp) {
			return credentials, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, err
		}
	}
}
