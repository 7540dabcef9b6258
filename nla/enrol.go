package nla

import (
	"context"
	"fmt"
	"log/slog"
	"strings"

	"weft/internal/enrol"
	"weft/internal/pki"
)

// ownCredentials returns the host's credentials, and joins the cluster if it has none.
func ownCredentials(ctx context.Context, cfg Config, dir string, log *slog.Logger) (*pki.Credentials, error) {
	credentials, err := enrol.Load(dir)
	switch {
	case err != nil:
		return nil, err
	case credentials != nil:
		if cfg.Name != "" && !strings.EqualFold(cfg.Name, credentials.Name()) {
			log.Warn("ignoring --name: this host has joined under another", "name", credentials.Name())
		}
		return credentials, nil
	case cfg.Join == "":
		return nil, fmt.Errorf("this host has joined no cluster (%s holds no credentials): run 'weft token create' on a server, and give the token to --join", dir)
	}

	token, err := pki.ParseToken(cfg.Join)
	if err != nil {
		return nil, err
	}
	name, err := enrol.Name(cfg.Name)
	if err != nil {
		return nil, err
	}
	if credentials, err = enrol.Join(ctx, dir, token, name, cfg.Replace); err == nil {
		log.Info("joined the cluster", "host", name)
	}
	return credentials, err
}
