package store

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"strings"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"weft/internal/pki"
)

const (
	// Enough for a batch of an apply, with the bindings and numbers of its ports.
	maxWriteBytes = 16 << 20
	// At a start, the file is rewritten if that frees this many MiB.
	defragmentAbove = 256

	peerScheme = "https://"
)

// ErrPeers says that a new member could not agree with the others on who they are.
var ErrPeers = errors.New("the other members did not admit this one: check that no firewall blocks their peer ports")

// EmbeddedConfig says where an embedded etcd keeps its data and meets its peers.
type EmbeddedConfig struct {
	Name       string
	Dir        string
	PeerListen netip.AddrPort
	// PeerAddress is the host:port at which other members reach this one.
	PeerAddress string
	// Others are the peer addresses of the members that have just added this one.
	// Without any, an empty Dir starts a new cluster.
	Others []string
	// Quota is in bytes. [Embedded.Care] keeps the member within it.
	Quota int64
	// CAFile holds the CA's certificate, and IdentityFile a server's certificate and key.
	CAFile, IdentityFile string
	Log                  *slog.Logger
}

// Embedded is an etcd member inside this process. It has no listener for
// clients, and the one for peers admits only full servers' certificates.
type Embedded struct {
	Client *clientv3.Client

	etcd     *embed.Etcd
	logLevel zap.AtomicLevel
}

// StartEmbedded returns once the member's own copy can be read, which takes no quorum.
func StartEmbedded(c EmbeddedConfig) (*Embedded, error) {
	e := &Embedded{logLevel: zap.NewAtomicLevelAt(zap.ErrorLevel)}
	var err error
	if e.etcd, err = embed.StartEtcd(c.etcdConfig(e.logLevel)); err != nil {
		// etcd has no values for these errors.
		if text := err.Error(); strings.Contains(text, "cannot fetch cluster info") || strings.Contains(text, "error validating peerURLs") {
			return nil, fmt.Errorf("%w, %s (%.200s)", ErrPeers, strings.Join(c.Others, " and "), text)
		}
		return nil, err
	}
	e.Client = v3client.New(e.etcd.Server)
	e.Client.KV = streamingKV(e.etcd.Server, e.Client)
	e.Client.Maintenance = memberStatus{e.Client.Maintenance, e}
	return e, nil
}

// Ready returns once the member has made a write, and has all before it.
func (e *Embedded) Ready(ctx context.Context) error {
	select {
	case <-e.etcd.Server.ReadyNotify():
		return nil
	case <-e.Stopped():
		return errors.New("etcd stopped as it started")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Stopped is closed when the member begins to stop, for whatever reason. It must then not be read.
func (e *Embedded) Stopped() <-chan struct{} { return e.etcd.Server.StoppingNotify() }

// Close stops the member.
func (e *Embedded) Close() {
	e.logLevel.SetLevel(zap.PanicLevel) // etcd logs its closed listeners as errors
	_ = e.Client.Close()                // without a connection, it only ever reports its own cancellation
	e.etcd.Close()
}

func (c EmbeddedConfig) etcdConfig(level zap.AtomicLevel) *embed.Config {
	e := embed.NewConfig()
	e.Name, e.Dir = c.Name, c.Dir

	e.ListenClientUrls, e.AdvertiseClientUrls = nil, nil
	e.ListenPeerUrls = []url.URL{{Scheme: "https", Host: c.PeerListen.String()}}
	e.AdvertisePeerUrls = []url.URL{{Scheme: "https", Host: c.PeerAddress}}
	e.InitialCluster = e.InitialClusterFromName(e.Name)
	// Or a new cluster at an old address would have the old one's ID, and heed its members.
	e.InitialClusterToken = rand.Text()
	for i, peer := range c.Others {
		e.ClusterState = embed.ClusterStateFlagExisting
		e.InitialCluster += fmt.Sprintf(",#%d=%s%s", i, peerScheme, peer) // it learns their names from them
	}
	// The API checks the quorum. etcd's check refuses all for five seconds after any start.
	e.StrictReconfigCheck, e.MaxLearners = false, MaxMembers
	e.TlsMinVersion = "TLS1.3"
	e.PeerTLSInfo = transport.TLSInfo{
		CertFile:         c.IdentityFile,
		KeyFile:          c.IdentityFile,
		TrustedCAFile:    c.CAFile,
		ClientCertAuth:   true,
		ServerName:       pki.MemberName,
		AllowedHostnames: []string{pki.MemberName},
		// Or etcd would look that name up in DNS, and expect the peer's address.
		SkipClientSANVerify: true,
	}

	e.QuotaBackendBytes = cmp.Or(c.Quota, DefaultQuota)
	e.MaxTxnOps = MaxEdits + 1
	e.MaxRequestBytes = maxWriteBytes
	e.BootstrapDefragThresholdMegabytes = defragmentAbove

	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message", ConsoleSeparator: " "})
	e.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(zapcore.NewCore(encoder, zapcore.AddSync(logWriter{c.Log}), level)))
	return e
}

// A logWriter passes etcd's errors to the server's log.
type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(line []byte) (int, error) {
	w.log.Error(fmt.Sprintf("etcd: %s", bytes.TrimSpace(line)))
	return len(line), nil
}
