package setup

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"

	"weft/internal/client"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// A server is the one on this machine, which may not exist yet.
type server struct{ settings *settings }

func openServer() (server, error) {
	s, err := readSettings(filepath.Join(paths.Settings, "server.yaml"))
	return server{s}, err
}

func checkAdvertise(addresses []string) error {
	for _, a := range addresses {
		if err := pki.CheckServer(a); err != nil && pki.CheckServer(net.JoinHostPort(strings.Trim(a, "[]"), serverPort)) != nil {
			return fmt.Errorf("--advertise: %w", err)
		}
	}
	return nil
}

func (s server) path(file string) string {
	return filepath.Join(cmp.Or(s.settings.get("data-dir"), paths.ServerData), file)
}

func (s server) admin() (*pki.Credentials, error) { return pki.LoadCredentials(s.path("admin.yaml")) }

func (s server) start(ctx context.Context, advertise []string, outdated bool, progress io.Writer) error {
	if len(advertise) > 0 {
		changed, err := s.settings.set("advertise", advertise...)
		if outdated = outdated || changed; err != nil {
			return err
		}
	}
	return serverUnit.enable(ctx, outdated, progress)
}

func (s server) token(ctx context.Context) (pki.Token, error) {
	admin, err := s.admin()
	if err != nil {
		return pki.Token{}, err
	}
	c, err := client.New(admin)
	if err != nil {
		return pki.Token{}, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	resp, err := c.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})
	if err != nil {
		return pki.Token{}, c.Explain(err)
	}
	return pki.ParseToken(resp.GetToken())
}
