package enrol

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"weft/internal/pki"
)

// A Daemon is an agent or a switch, as it starts.
type Daemon struct {
	Switch bool
	// Dir holds its key and its credentials.
	Dir string
	// Name, Token and Replace are for joining. Name is the machine's by default.
	Name, Token string
	Replace     bool
	Log         *slog.Logger
}

// Credentials reads the daemon's own, which takes no server, or else joins the cluster.
func (d Daemon) Credentials(ctx context.Context) (*pki.Credentials, error) {
	kind, file, join, command := "host", hostFile, Join, "weft token create"
	if d.Switch {
		kind, file, join, command = "switch", switchFile, joinSwitch, command+" --role switch"
	}
	credentials, err := load(filepath.Join(d.Dir, file))
	switch {
	case err != nil:
		return nil, err
	case credentials != nil:
		if d.Name != "" && !strings.EqualFold(d.Name, credentials.Name()) {
			d.Log.Warn("ignoring --name: this "+kind+" has joined under another", "name", credentials.Name())
		}
		return credentials, nil
	case d.Token == "":
		return nil, fmt.Errorf("this %s has joined no cluster (%s holds no credentials): run '%s' on a server, and give the token to --join", kind, d.Dir, command)
	}

	token, err := pki.ParseToken(d.Token)
	if err != nil {
		return nil, err
	}
	name, err := Name(d.Name)
	if err != nil {
		return nil, err
	}
	if credentials, err = join(ctx, d.Dir, token, name, d.Replace); err == nil {
		d.Log.Info("joined the cluster", kind, name)
	}
	return credentials, err
}
