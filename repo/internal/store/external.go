package store

import (
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"weft/internal/pki"
)

const (
	// ownerKey has the fingerprint of the CA of the cluster that uses an external etcd.
	ownerKey = "/weft-owner"
	// etcd hangs up on a client that pings more often than every five seconds.
	externalPing = 10 * time.Second
)

// Connect returns a client of an external etcd, which connects when it is first used.
func Connect(urls []string, config *tls.Config) (*clientv3.Client, error) {
	// By default gRPC comes to wait two minutes between attempts.
	retry := backoff.DefaultConfig
	retry.BaseDelay, retry.MaxDelay = 100*time.Millisecond, 2*time.Second
	return clientv3.New(clientv3.Config{
		Endpoints:            urls,
		TLS:                  config,
		DialKeepAliveTime:    externalPing,
		DialKeepAliveTimeout: externalPing / 2,
		MaxCallSendMsgSize:   maxWriteBytes,
		DialOptions:          []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: externalPing})},
		Logger:               zap.NewNop(),
	})
}

// An Owner says whose records an external etcd holds.
type Owner struct {
	// Occupied is false if it holds no cluster's.
	Occupied bool
	// CA is zero if the records were copied there by other means than a server.
	CA pki.Fingerprint
}

// ReadOwner needs no quorum, unless it finds no owner.
func ReadOwner(ctx context.Context, etcd *clientv3.Client) (Owner, error) {
	res, err := etcd.Get(ctx, ownerKey, clientv3.WithSerializable())
	if err == nil && len(res.Kvs) == 0 {
		res, err = etcd.Get(ctx, ownerKey)
	}
	if err != nil {
		return Owner{}, err
	}
	if len(res.Kvs) == 0 {
		res, err = etcd.Get(ctx, headKey)
		return Owner{Occupied: err == nil && len(res.Kvs) > 0}, err
	}
	ca, err := hex.DecodeString(string(res.Kvs[0].Value))
	if err != nil || len(ca) != len(pki.Fingerprint{}) {
		return Owner{}, fmt.Errorf("the store is damaged: %s is not a fingerprint", ownerKey)
	}
	return Owner{Occupied: true, CA: pki.Fingerprint(ca)}, nil
}

// Occupy makes a CA's cluster the owner of an etcd that has none.
func Occupy(ctx context.Context, etcd *clientv3.Client, ca pki.Fingerprint) error {
	res, err := etcd.Txn(ctx).If(clientv3.Compare(clientv3.ModRevision(ownerKey), "=", 0)).Then(clientv3.OpPut(ownerKey, hex.EncodeToString(ca[:]))).Commit()
	if err == nil && !res.Succeeded {
		return errors.New("another server has just started a cluster there: empty this one's data directory, and give it --join")
	}
	return err
}
