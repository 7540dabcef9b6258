package enrol

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// A Keeper renews a host's or a switch's certificate while its daemon runs.
type Keeper struct {
	Client      *client.Client
	Credentials *pki.Credentials
	Dir         string
	// Token, which may be empty, is for joining again once the certificate has expired.
	Token string
	Log   *slog.Logger

	failure atomic.Pointer[error]
}

// Run returns when ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	k.Credentials.Keep(ctx, func(ctx context.Context) error {
		err := k.Client.Renew(ctx, k.Credentials)
		if rpc.IsExpiry(err) && k.Token != "" {
			err = k.rejoin(ctx)
		}
		if k.failure.Store(&err); err == nil {
			k.Log.Info("renewed this host's certificate", "until", k.Credentials.Certificate().NotAfter)
		}
		return err
	})
}

// rejoin has the same key, so the server knows the same host again.
func (k *Keeper) rejoin(ctx context.Context) error {
	token, err := pki.ParseToken(k.Token)
	if err == nil && token.CA != k.Credentials.CA() {
		err = errors.New("the token is another cluster's")
	}
	again := Join
	if k.Credentials.Identity().Role == pki.RoleSwitch {
		again = joinSwitch
	}
	if err == nil {
		_, err = again(ctx, k.Dir, token, model.HostName(k.Credentials.Name()), false)
	}
	if err != nil {
		return fmt.Errorf("--join did not help: %w", err)
	}
	defer k.Client.Close()
	return k.Credentials.Reload()
}

// Trouble says what is wrong with the certificate and what to do, or returns "".
func (k *Keeper) Trouble() (message, remedy string) {
	var failure error
	if last := k.failure.Load(); last != nil && !client.Unreachable(*last) && !rpc.IsExpiry(*last) { // those are said already
		failure = *last
	}
	switch end := k.Credentials.Certificate().NotAfter.Format(time.RFC3339); {
	case k.Credentials.Expired() && failure != nil:
		return fmt.Sprintf("this host's certificate expired at %s (%v)", end, failure), rpc.RejoinRemedy
	case k.Credentials.Expired():
		return "this host's certificate expired at " + end, rpc.RejoinRemedy
	case failure != nil:
		return "this host's certificate was not renewed: " + failure.Error(), "mend that before " + end + "; the agent keeps trying"
	}
	return "", ""
}
