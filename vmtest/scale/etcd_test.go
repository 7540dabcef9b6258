//go:build bench

package scale

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"

	"weft/internal/pki"
	"weft/vmtest/internal/rig"
)

// etcdReads measures the peer: the same release of etcd, with a key for each
// port, read over gRPC and mutual TLS. The reads are serializable, its quickest kind.
func etcdReads(t *testing.T, l layout) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	member, files := startEtcd(t)
	defer member.Close()
	files.InsecureSkipVerify = true // a server's certificate names no address
	settings, err := files.ClientConfig()
	rig.Check(t, err)
	forGRPC := member.Clients[slices.IndexFunc(member.Clients, func(l net.Listener) bool { return strings.HasPrefix(l.Addr().String(), "127.0.0.1:") })]
	clients := make([]*clientv3.Client, askers)
	for i := range clients {
		clients[i], err = clientv3.New(clientv3.Config{
			Endpoints: []string{"https://" + forGRPC.Addr().String()}, TLS: settings, Logger: zap.NewNop(),
		})
		rig.Check(t, err)
		defer clients[i].Close()
	}
	each(t, l.hosts, 4, func(column int) error {
		var puts []clientv3.Op
		for row := range rows {
			m := l.port(row, column).message()
			value, err := proto.Marshal(m)
			if err != nil {
				return err
			}
			puts = append(puts, clientv3.OpPut(m.GetName(), string(value)))
		}
		_, err := clients[0].Txn(ctx).Then(puts...).Commit()
		return err
	})

	questions := l.questions()
	for _, n := range []int{1, batch} {
		rate := saturate(t, askers, func(caller, _ int) error {
			var gets []clientv3.Op
			for _, q := range questions[rand.N(len(questions)-n):][:n] {
				gets = append(gets, clientv3.OpGet(string(q.name), clientv3.WithSerializable()))
			}
			op := gets[0]
			if n > 1 {
				op = clientv3.OpTxn(nil, gets, nil)
			}
			res, err := clients[caller].Do(ctx, op)
			if err == nil && (n == 1 && res.Get().Count != 1 || n > 1 && res.Txn().Responses[n-1].GetResponseRange().GetCount() != 1) {
				return fmt.Errorf("etcd lacks %s", gets[n-1].KeyBytes())
			}
			return err
		})
		say(t, "etcd's reads, %d a request: %.0f a second", n, rate*float64(n))
	}
}

func startEtcd(t *testing.T) (*embed.Etcd, transport.TLSInfo) {
	authority, err := pki.NewAuthority()
	rig.Check(t, err)
	creds, err := authority.Issue(pki.RoleServer, pki.ServerName, nil)
	rig.Check(t, err)
	ca, identity, err := creds.PEM()
	rig.Check(t, err)
	dir := rig.Scratch(t)
	own := filepath.Join(dir, "identity")
	files := transport.TLSInfo{CertFile: own, KeyFile: own, TrustedCAFile: filepath.Join(dir, "ca"), ClientCertAuth: true}
	rig.Check(t, os.WriteFile(files.TrustedCAFile, ca, 0o600))
	rig.Check(t, os.WriteFile(own, identity, 0o600))

	config, loopback := embed.NewConfig(), []url.URL{{Scheme: "https", Host: "127.0.0.1:0"}}
	config.Dir, config.MaxTxnOps = filepath.Join(dir, "etcd"), rows
	config.ListenClientUrls, config.AdvertiseClientUrls, config.ClientTLSInfo = loopback, loopback, files
	config.ListenPeerUrls, config.AdvertisePeerUrls, config.PeerTLSInfo = loopback, loopback, files
	// With HTTP elsewhere, gRPC has its own, quicker server.
	config.ListenClientHttpUrls, config.EnableGRPCGateway = []url.URL{{Scheme: "https", Host: "127.0.0.2:0"}}, false
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.NewNop())
	member, err := embed.StartEtcd(config)
	rig.Check(t, err)
	<-member.Server.ReadyNotify()
	return member, files
}
