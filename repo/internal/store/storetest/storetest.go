// Package storetest starts a real etcd for a test.
package storetest

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/pki"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

// Log discards what it is given.
var Log = slog.New(slog.DiscardHandler)

// Etcd returns the client of a new member on loopback, which ends with the test.
func Etcd(t *testing.T) *clientv3.Client {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ca, err := pki.NewAuthority()
	check(err)
	creds, err := ca.Issue(pki.RoleServer, "test", nil)
	check(err)
	caPEM, identity, err := creds.PEM()
	check(err)

	dir, peer := t.TempDir(), netip.MustParseAddrPort("127.0.0.1:0")
	config := store.EmbeddedConfig{
		Name: "test", Dir: filepath.Join(dir, "etcd"), PeerListen: peer, PeerAddress: peer.String(),
		CAFile: filepath.Join(dir, "ca"), IdentityFile: filepath.Join(dir, "identity"), Log: Log,
	}
	check(os.WriteFile(config.CAFile, caPEM, 0o600))
	check(os.WriteFile(config.IdentityFile, identity, 0o600))
	etcd, err := store.StartEmbedded(config)
	check(err)
	t.Cleanup(etcd.Close)
	check(etcd.Ready(t.Context()))
	return etcd.Client
}

// Open returns one server's store, running until the test ends.
func Open(t *testing.T, etcd *clientv3.Client) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), etcd, func(*state.State, []state.Key) {}, Log)
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- s.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return s
}
