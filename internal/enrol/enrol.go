// Package enrol gets a host or a switch its credentials, and keeps them in its daemon's data directory.
package enrol

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
)

const hostFile, switchFile = "host.yaml", "switch.yaml"

// patience is how long a new host waits for a server that is restarting.
// After that, a wrong address or a firewall is likelier, and needs an operator.
const patience = 10 * time.Second

// Load returns the host's credentials, or nil if it has joined no cluster.
func Load(dir string) (*pki.Credentials, error) { return load(filepath.Join(dir, hostFile)) }

func load(path string) (*pki.Credentials, error) {
	credentials, err := pki.LoadCredentials(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return credentials, err
}

// Name returns the chosen name, or if that is empty, the machine's.
func Name(chosen string) (name model.HostName, err error) {
	if chosen == "" {
		if chosen, err = os.Hostname(); err != nil {
			return "", err
		}
	}
	if name, err = model.ParseHostName(chosen); err != nil {
		return "", fmt.Errorf("%w; choose a name with --name", err)
	}
	return name, nil
}

// Join joins the token's cluster, and saves the credentials. With replace, it
// takes the name from an offline host.
func Join(ctx context.Context, dir string, token pki.Token, name model.HostName, replace bool) (*pki.Credentials, error) {
	ask := client.Join
	if replace {
		ask = client.Replace
	}
	return join(ctx, filepath.Join(dir, hostFile), func(ctx context.Context) (*pki.Credentials, error) { return ask(ctx, token, name, dir) })
}

func joinSwitch(ctx context.Context, dir string, token pki.Token, name model.HostName, replace bool) (*pki.Credentials, error) {
	return join(ctx, filepath.Join(dir, switchFile), func(ctx context.Context) (*pki.Credentials, error) {
		return client.JoinSwitch(ctx, token, name, dir, replace)
	})
}

func join(ctx context.Context, path string, ask func(context.Context) (*pki.Credentials, error)) (*pki.Credentials, error) {
	const pause, attempt = 500 * time.Millisecond, 20 * time.Second
	for giveUp := time.Now().Add(patience); ; {
		attemptCtx, cancel := context.WithTimeout(ctx, attempt)
		credentials, err := ask(attemptCtx)
		cancel()
		if err == nil {
			return credentials, credentials.Save(path)
		}
		if client.Unreachable(err) && time.Now().Before(giveUp) {
			select {
			case <-time.After(pause):
				continue
			case <-ctx.Done():
			}
		}
		return nil, fmt.Errorf("joining the cluster: %w", err)
	}
}

// DiscardRevokedKey has the next Join make a new key, if the one that it would
// use is that of these revoked credentials. Joining with it would revive them.
func DiscardRevokedKey(dir string, revoked *pki.Credentials) error {
	path := filepath.Join(dir, client.KeyFile)
	key, err := pki.KeepKey(path)
	if err != nil || !revoked.HasKey(key) {
		return err
	}
	return os.Remove(path)
}
