package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"weft/internal/client"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// localCredentials is where a server on this machine leaves them by default.
var localCredentials = paths.ServerData + "/admin.yaml"

// findCredentials reads the file that WEFT_CONFIG names, else the local server's, else the user's.
func findCredentials() (*pki.Credentials, error) {
	if path := os.Getenv("WEFT_CONFIG"); path != "" {
		creds, err := pki.LoadCredentials(path)
		if _, ok := errors.AsType[*fs.PathError](err); ok {
			err = fmt.Errorf("WEFT_CONFIG: %w: set it to a readable copy of the server's admin.yaml", err)
		}
		return creds, err
	}
	creds, errLocal := pki.LoadCredentials(localCredentials)
	forbidden := errors.Is(errLocal, fs.ErrPermission)
	if !forbidden && !errors.Is(errLocal, fs.ErrNotExist) {
		return creds, errLocal
	}
	const own = ".config/weft/config.yaml"
	if home, err := os.UserHomeDir(); err == nil {
		if creds, err := pki.LoadCredentials(filepath.Join(home, own)); !errors.Is(err, fs.ErrNotExist) {
			return creds, err
		}
	}
	if forbidden {
		return nil, fmt.Errorf("you may not read %s: use sudo, or have it copied to ~/%s", localCredentials, own)
	}
	return nil, fmt.Errorf("no credentials in %s or ~/%s: start 'weft server', or set WEFT_CONFIG to a copy of a server's admin.yaml", localCredentials, own)
}

// ask calls one of the cluster's methods, such as rpc.ConfigServiceClient.Export, and explains its error.
func ask[Request, Response any](ctx context.Context, method func(rpc.ConfigServiceClient, context.Context, *Request) (*Response, error), req *Request) (*Response, error) {
	return askWith(ctx, func(c *client.Client) (*Response, error) { return method(c.Config, ctx, req) })
}

// askWith is ask for a call to any of the services.
func askWith[Response any](ctx context.Context, call func(*client.Client) (*Response, error)) (*Response, error) {
	creds, err := findCredentials()
	if err != nil {
		return nil, err
	}
	c, err := client.New(creds)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	resp, err := call(c)
	if err != nil && errors.Is(ctx.Err(), context.Canceled) {
		return nil, errors.New("interrupted before the server answered")
	}
	warnIfStale(c)
	if err == nil {
		renewIfDue(ctx, c, creds)
	}
	return resp, c.Explain(err)
}

var staleWarning sync.Once

// warnIfStale says, once in a command, that an answer has come from a server without a quorum.
func warnIfStale(c *client.Client) {
	if why := c.Stale(); why != "" {
		staleWarning.Do(func() { fmt.Fprintf(os.Stderr, "weft: this may be out of date: %s\n", why) })
	}
}
