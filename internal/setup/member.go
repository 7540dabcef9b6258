package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"weft/internal/paths"
	"weft/internal/pki"
)

// ServerOptions are the choices for a server that joins a cluster.
type ServerOptions struct {
	// Advertise, if it has addresses, replaces those in the server's settings.
	Advertise []string
	ReadOnly  bool
}

func (s server) identity() (*pki.Credentials, error) {
	return pki.LoadCredentials(s.path(paths.ServerIdentity))
}

// join starts the server as one of the token's cluster, and returns who it is there.
func (s server) join(ctx context.Context, token *pki.Token, choices ServerOptions, opts Options) (*pki.Credentials, error) {
	old, err := s.identity()
	if errors.Is(err, fs.ErrNotExist) {
		old, err = s.admin() // all that an earlier release has left
	}
	isNew := errors.Is(err, fs.ErrNotExist)
	_, errToken := os.Stat(s.path(paths.ServerToken))
	switch {
	case isNew && token == nil:
		return nil, errors.New("this machine is no server yet, so it needs a token: run 'weft token create --role server' on a server, and then 'weft join TOKEN --server' here")
	case isNew:
		err = s.choose(choices, opts)
	case err != nil:
	case token != nil && token.CA != old.CA():
		err = fmt.Errorf("this machine is a server of another cluster than the token's: to end that, stop %s, and empty %s", serverUnit, s.path(""))
	case choices.ReadOnly && old.Identity().Role != pki.RoleReadOnlyServer:
		err = fmt.Errorf("this machine is a full server: to make it read-only, first run 'weft server remove', and empty %s", s.path(""))
	}
	joining := token != nil && (isNew || errToken == nil)
	if err == nil && joining {
		err = s.handOver(*token)
	}
	if err != nil {
		return nil, err
	}
	errStart := s.start(ctx, choices.Advertise, joining, opts.Progress)
	identity, err := s.identity()
	if errStart != nil && errors.Is(err, fs.ErrNotExist) && joining && ctx.Err() == nil { // it was refused, and is stopped
		errStart = errors.Join(errStart, os.Remove(s.path(paths.ServerToken)))
	}
	if errStart != nil {
		return nil, errStart
	}
	return identity, err
}

// choose writes the settings that only a new server reads.
func (s server) choose(choices ServerOptions, opts Options) (err error) {
	if choices.ReadOnly || s.settings.get("read-only") != "" {
		_, err = s.settings.set("read-only", fmt.Sprint(choices.ReadOnly))
	}
	if err == nil && opts.Name != "" {
		_, err = s.settings.set("name", opts.Name)
	}
	return err
}

// handOver leaves the token where only the server reads it, which deletes it once it has joined.
func (s server) handOver(token pki.Token) error {
	path := s.path(paths.ServerToken)
	// systemd gives a directory that root has made, with all in it, to the server's user.
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	dir, err := os.Stat(filepath.Dir(path))
	if err != nil {
		return err
	}
	_ = os.Remove(path + ".new") // if it stays, the next step fails
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	owner := dir.Sys().(*syscall.Stat_t)
	_, err = file.WriteString(token.Encode())
	if err = errors.Join(err, file.Chown(int(owner.Uid), int(owner.Gid)), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
