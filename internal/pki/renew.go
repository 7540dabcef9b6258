package pki

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// Due reports whether a third of the certificate's life is over. That leaves
// two thirds for a holder that is switched off, or seldom used.
func (c *Credentials) Due() bool { return time.Now().After(c.RenewAt()) }

// RenewAt returns when the certificate becomes due.
func (c *Credentials) RenewAt() time.Time {
	cert := c.Certificate()
	issued := cert.NotBefore.Add(backdate)
	return issued.Add(cert.NotAfter.Sub(issued) / 3)
}

// Expired reports whether the certificate's end has passed, by this machine's clock.
func (c *Credentials) Expired() bool { return time.Now().After(c.Certificate().NotAfter) }

// Keep calls renew whenever the certificate is due, until ctx ends, and again
// until it succeeds. It first looks whether another has renewed the file.
func (c *Credentials) Keep(ctx context.Context, renew func(context.Context) error) {
	const attempt = 20 * time.Second
	for failed := false; ; {
		if c.Due() {
			_ = c.Reload() // renew can do without
		}
		if failed || c.Due() {
			attemptCtx, cancel := context.WithTimeout(ctx, attempt)
			failed = renew(attemptCtx) != nil
			cancel()
		}
		// It looks at the clock often, since that may be set, or the machine suspended.
		pause := min(max(c.Certificate().NotAfter.Sub(c.RenewAt())/20, 100*time.Millisecond), time.Minute)
		if c.Expired() {
			pause = min(pause, 2*time.Second) // an operator is waiting
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// Adopt has new connections show a renewed certificate. [Credentials.SaveCertificate] keeps it.
func (c *Credentials) Adopt(ca, cert *x509.Certificate) error {
	if fingerprint(ca) != c.CA() || cert.CheckSignatureFrom(ca) != nil || !c.key.PublicKey.Equal(cert.PublicKey) {
		return errors.New("the new certificate is for another key, or from another CA")
	}
	c.certs.Store(&certificates{ca: ca, own: cert})
	return nil
}

// Reload adopts the certificate in the credentials' file, if that lasts longer.
func (c *Credentials) Reload() error {
	path := c.file.Load()
	if path == nil {
		return nil
	}
	saved, err := LoadCredentials(*path)
	if err != nil {
		return err
	}
	if certs := saved.certs.Load(); certs.own.NotAfter.After(c.Certificate().NotAfter) {
		return c.Adopt(certs.ca, certs.own)
	}
	return nil
}

// SaveCertificate puts the latest certificate into the credentials' file, as [Credentials.SaveServers] does.
func (c *Credentials) SaveCertificate() error {
	return c.amend(func(saved *Credentials) bool {
		certs := c.certs.Load()
		return !saved.certs.Swap(certs).own.Equal(certs.own)
	})
}

// SaveServers replaces the servers in the file that the credentials came from or
// were saved to, if there is one and it still has their key. All else in it
// stays, whoever else is writing. It does not change c.Servers.
func (c *Credentials) SaveServers(servers []string) error {
	if err := checkServers(servers); err != nil {
		return err
	}
	return c.amend(func(saved *Credentials) bool {
		changed := !slices.Equal(saved.Servers, servers)
		saved.Servers = servers
		return changed
	})
}

func (c *Credentials) amend(change func(saved *Credentials) (changed bool)) error {
	name := c.file.Load()
	if name == nil {
		return nil
	}
	path, err := filepath.EvalSymlinks(*name)
	if err != nil {
		return err
	}
	file, err := lockFile(path)
	if err != nil {
		return err
	}
	defer file.Close()
	saved, err := readCredentials(file)
	if err != nil || !saved.HasKey(c.key) || !change(saved) {
		return err
	}
	data, err := saved.Marshal()
	if err != nil {
		return err
	}
	return replace(file, data)
}

// lockFile opens a regular file that its user may write, and keeps other writers out until it is closed.
func lockFile(path string) (*os.File, error) {
	for {
		before, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		if !before.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is not a regular file", path)
		}
		file, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return nil, err
		}
		errLock := syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
		locked, errLocked := file.Stat()
		now, errNow := os.Stat(path)
		if err = errors.Join(errLock, errLocked, errNow); err == nil && os.SameFile(locked, now) {
			return file, nil
		}
		if file.Close(); err != nil { // else the last holder has replaced it
			return nil, err
		}
	}
}

// replace keeps a file's owner and mode, since root often uses another's
// credentials. A crash leaves the old content or the new.
func replace(old *os.File, data []byte) error {
	info, err := old.Stat()
	if err != nil {
		return err
	}
	tmp, err := os.CreateTemp(filepath.Dir(old.Name()), filepath.Base(old.Name())+".*")
	if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	_, err = tmp.Write(data)
	if err = errors.Join(err, tmp.Chown(int(owner.Uid), int(owner.Gid)), tmp.Chmod(info.Mode().Perm()), tmp.Sync(), tmp.Close()); err == nil {
		err = os.Rename(tmp.Name(), old.Name())
	}
	if err != nil {
		return errors.Join(err, os.Remove(tmp.Name()))
	}
	return nil
}
