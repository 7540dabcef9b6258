package repo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"weft/internal/atomicfile"
	"weft/internal/paths"
	"weft/internal/pki"
)

// What a data directory holds.
const (
	lockFile     = "lock"
	caFile       = "ca.pem" // certificate and key
	storeDir     = "etcd"
	adminFile    = "admin.yaml"
	caCertFile   = "ca.crt"     // written at each start, for etcd
	identityFile = "server.pem" // likewise
	keyFile      = "server.key"
	removedFile  = "removed" // marks a server that its cluster has let go
	// etcd may never recover from being killed during its first start. While
	// this file exists the store holds nothing, and is made anew.
	unfinishedFile = "first-start"
)

// A dataDir is a data directory that this server has to itself.
type dataDir struct {
	dir  string
	lock *os.File
}

func openDataDir(dir string) (*dataDir, error) {
	if dir == "" {
		return nil, errors.New("the data directory has no name: set --data-dir")
	}
	d := &dataDir{dir: dir}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		d.lock, err = os.OpenFile(d.path(lockFile), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write to the data directory %s (%w): run as a user who can, or choose another with --data-dir", dir, err)
	}
	if err := syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		d.close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("another server is using the data directory %s: stop it, or choose another with --data-dir", dir)
		}
		return nil, fmt.Errorf("lock the data directory %s: %w", dir, err)
	}
	return d, nil
}

func (d *dataDir) close() { d.lock.Close() }

func (d *dataDir) path(name string) string { return filepath.Join(d.dir, name) }

// has says no only if the file is certainly absent.
func (d *dataDir) has(name string) bool {
	_, err := os.Lstat(d.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

// inUse reports whether the directory is some cluster's.
func (d *dataDir) inUse() bool {
	return d.has(caFile) || d.has(storeDir) || d.has(paths.ServerIdentity)
}

// cluster identifies that by its CA. It is zero if nothing says which.
func (d *dataDir) cluster() pki.Fingerprint {
	if identity, err := pki.LoadCredentials(d.path(paths.ServerIdentity)); err == nil {
		return identity.CA()
	}
	data, _ := os.ReadFile(d.path(caFile))
	if ca, err := pki.ParseAuthority(data); err == nil {
		return ca.Fingerprint()
	}
	return pki.Fingerprint{}
}

// authority returns the cluster's CA, which it makes at the first start.
func (d *dataDir) authority() (*pki.Authority, error) {
	if !d.inUse() {
		return d.createAuthority()
	}
	data, err := os.ReadFile(d.path(caFile))
	var ca *pki.Authority
	if err == nil {
		ca, err = pki.ParseAuthority(data)
	}
	if err != nil {
		return nil, fmt.Errorf("the cluster's CA cannot be read (%w): restore %s from a backup, since no host would trust a new one", err, d.path(caFile))
	}
	return ca, nil
}

func (d *dataDir) createAuthority() (*pki.Authority, error) {
	ca, err := pki.NewAuthority()
	if err != nil {
		return nil, err
	}
	data, err := ca.Marshal()
	if err != nil {
		return nil, err
	}
	return ca, atomicfile.Write(d.path(caFile), data)
}

func (d *dataDir) writeIdentity(identity *pki.Credentials) error {
	ca, own, err := identity.PEM()
	if err != nil {
		return err
	}
	return errors.Join(atomicfile.Write(d.path(caCertFile), ca), atomicfile.Write(d.path(identityFile), own))
}

// remove returns once the file is gone from the disk.
func (d *dataDir) remove(name string) error {
	dir, err := os.Open(d.dir)
	if err != nil {
		return err
	}
	return errors.Join(os.Remove(d.path(name)), dir.Sync(), dir.Close())
}
