package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// handshake returns the error of whichever end fails first.
func handshake(t *testing.T, client, server *tls.Config) error {
	a, b := net.Pipe()
	defer a.Close()
	defer b.Close()
	errs := make(chan error, 2)
	server.SessionTicketsDisabled = true // nobody would read them
	go func() { errs <- tls.Server(b, server).HandshakeContext(t.Context()) }()
	go func() { errs <- tls.Client(a, client).HandshakeContext(t.Context()) }()
	if err := <-errs; err != nil {
		return err
	}
	return <-errs
}

// The CA is as the last release made it: it would end after ten years.
func TestTwelveYearsPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := must(NewAuthority())
		self := *old.cert
		self.NotAfter = time.Now().Add(10 * year)
		old.cert, old.Lifetime = must(sign(&self, &self, &old.key.PublicKey, old.key)), 10*year
		server, h1, h2, off := must(old.Issue(RoleServer, "s", nil)), must(old.Issue(RoleHost, "h1", nil)), must(old.Issue(RoleHost, "h2", nil)), must(old.Issue(RoleHost, "off", nil))
		anyone := func(Identity) error { return nil }
		serving, calling, listening, dialling := server.ServerTLS(), h1.ClientTLS(), h1.PeerTLS(anyone), h2.PeerTLS(anyone)

		ca := must(ParseAuthority(must(old.Marshal())))
		for range 12 * 2 {
			time.Sleep(year / 2)
			for _, c := range []*Credentials{server, h1, h2} {
				before := must(ca.Verify(c.Certificate()))
				if c.Due() {
					ok(t, c.Adopt(ca.cert, must(ca.Renew(c.Certificate()))))
				}
				if after := IdentityOf(c.Certificate()); after != before {
					t.Fatalf("%v became %v", before, after)
				}
			}
			ok(t, handshake(t, calling, serving))
			ok(t, handshake(t, dialling, listening))
		}
		if left := time.Until(h1.Certificate().NotAfter); left > year || !off.Expired() {
			t.Errorf("the renewed certificate has %s left", left)
		}
		if _, err := ca.Verify(off.Certificate()); err == nil {
			t.Error("a certificate has outlasted its end")
		}
	})
}

func TestKeepTriesAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := must(NewAuthority())
		ca.Lifetime = 30 * time.Hour
		c, start := must(ca.Issue(RoleHost, "h1", nil)), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 25*time.Hour)
		defer cancel()
		var at []time.Duration
		c.Keep(ctx, func(context.Context) error {
			ok(t, c.Adopt(ca.cert, must(ca.Renew(c.Certificate()))))
			if at = append(at, time.Since(start).Round(time.Hour)); len(at) == 1 {
				return os.ErrPermission // it could not be saved
			}
			return nil
		})
		if want := []time.Duration{10 * time.Hour, 10 * time.Hour, 20 * time.Hour}; !slices.Equal(at, want) {
			t.Errorf("renewed after %v, want %v", at, want)
		}
	})
}

func TestWritersOfAFileKeepEachOthersParts(t *testing.T) {
	ca, dir := must(NewAuthority()), t.TempDir()
	path, link := filepath.Join(dir, "a.yaml"), filepath.Join(dir, "link.yaml")
	ok(t, must(ca.Issue(RoleAdmin, "a", servers)).Save(path))
	ok(t, os.Chmod(path, 0o640))
	ok(t, os.Symlink(path, link))
	renewing, learning := must(LoadCredentials(link)), must(LoadCredentials(path))
	for i := range 10 {
		want := servers[i%2:]
		ok(t, renewing.Adopt(ca.cert, must(ca.Renew(renewing.Certificate()))))
		var wg sync.WaitGroup
		var errs [2]error
		wg.Go(func() { errs[0] = renewing.SaveCertificate() })
		wg.Go(func() { errs[1] = learning.SaveServers(want) })
		wg.Wait()
		if saved := must(LoadCredentials(path)); errs != [2]error{} || !saved.Certificate().Equal(renewing.Certificate()) || !slices.Equal(saved.Servers, want) {
			t.Fatalf("a write was lost: %v", errs)
		}
	}
	if mode, files := must(os.Stat(path)).Mode(), must(os.ReadDir(dir)); mode != 0o640 || len(files) != 2 || files[1].Type() != os.ModeSymlink {
		t.Errorf("the mode is %v, and the files are %v", mode, files)
	}

	next := must(ca.Issue(RoleAdmin, "a", servers))
	ok(t, next.Save(path))
	ok(t, renewing.SaveCertificate())
	if !must(LoadCredentials(path)).Certificate().Equal(next.Certificate()) {
		t.Error("the old credentials have come back")
	}
	other := must(NewAuthority())
	for _, pair := range [][2]*x509.Certificate{
		{ca.cert, next.Certificate()},
		{ca.cert, must(other.Renew(renewing.Certificate()))},
		{other.cert, must(other.Renew(renewing.Certificate()))},
	} {
		says(t, renewing.Adopt(pair[0], pair[1]), "another key, or from another CA")
	}
}
