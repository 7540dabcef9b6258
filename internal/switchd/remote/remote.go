// Package remote is a switch's side of its stream to the fabric manager.
package remote

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"weft/internal/client"
	"weft/internal/enrol"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
	"weft/internal/version"
)

// The pause between streams grows between these bounds. The second is well
// within the time for which a new manager waits for the switches.
const (
	firstPause = 20 * time.Millisecond
	lastPause  = time.Second
)

// Config says who a switch is.
type Config struct {
	// Dir holds its key and its credentials.
	Dir string
	// Name is what it joins as; the machine's by default.
	Name string
	// Token is needed to join, and to join again once its certificate has expired.
	Token string
	// Replace takes the name, and so the place, from a switch that is offline.
	Replace bool
	// Log may be nil, for no log.
	Log *slog.Logger
}

// A Client keeps a switch in touch with the cluster's servers.
type Client struct {
	keeper *enrol.Keeper
	log    *slog.Logger
	due    chan struct{}

	connected atomic.Bool

	mu     sync.Mutex
	view   *protocol.View // nil before the first report
	obeyed uint64
}

// Open reads the switch's credentials, which takes no server, or else joins the cluster.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	credentials, err := enrol.Daemon{Switch: true, Dir: cfg.Dir, Name: cfg.Name, Token: cfg.Token, Replace: cfg.Replace, Log: cfg.Log}.Credentials(ctx)
	if err != nil {
		return nil, err
	}
	servers, err := client.New(credentials)
	if err != nil {
		return nil, err
	}
	keeper := &enrol.Keeper{Client: servers, Credentials: credentials, Dir: cfg.Dir, Token: cfg.Token, Log: cfg.Log}
	return &Client{keeper: keeper, log: cfg.Log, due: make(chan struct{}, 1)}, nil
}

// Name returns the name under which the switch has joined.
func (c *Client) Name() string { return c.keeper.Credentials.Name() }

// Credentials returns the switch's, which renew themselves.
func (c *Client) Credentials() *pki.Credentials { return c.keeper.Credentials }

// Connected reports whether a fabric manager is giving the switch orders.
func (c *Client) Connected() bool { return c.connected.Load() }

// Report has a view sent, with the serial of the last orders that are in the
// kernel. It never blocks, and replaces a report that has yet to go.
func (c *Client) Report(view protocol.View, obeyed uint64) {
	c.mu.Lock()
	c.view, c.obeyed = &view, obeyed
	c.mu.Unlock()
	select {
	case c.due <- struct{}{}:
	default:
	}
}

// Run keeps a stream open from the first report on, and the certificate fresh,
// until ctx ends. It calls obey with all orders, one after the other. While
// there is no manager it calls nothing, and the last orders stand.
func (c *Client) Run(ctx context.Context, obey func(protocol.Orders)) {
	defer c.keeper.Client.Close()
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { c.keeper.Run(ctx) })
	select {
	case <-c.due:
	case <-ctx.Done():
	}
	for pause, trouble := firstPause, ""; ctx.Err() == nil; pause = min(2*pause, lastPause) {
		began, heard := time.Now(), false
		err := c.attend(ctx, func(orders protocol.Orders) {
			if !heard {
				c.log.Info("in touch with the fabric manager")
			}
			heard, trouble = true, ""
			c.connected.Store(true)
			obey(orders)
		})
		c.connected.Store(false)
		if time.Since(began) > lastPause && heard {
			pause = firstPause
		}
		if text := c.keeper.Client.Explain(err).Error(); text != trouble && ctx.Err() == nil {
			c.log.Warn("out of touch with the fabric manager; forwarding by the last orders", "cause", text)
			trouble = text
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
		}
	}
}

// attend returns why its stream has ended.
func (c *Client) attend(ctx context.Context, obey func(protocol.Orders)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.keeper.Client.Switches.Attend(ctx)
	if err != nil {
		return err
	}
	var wg sync.WaitGroup
	defer func() {
		cancel()
		wg.Wait()
		_ = stream.CloseResponse()
	}()
	wg.Go(func() {
		defer func() { _ = stream.CloseRequest() }()
		for stream.Send(c.request()) == nil { // Receive has the reason
			select {
			case <-c.due:
			case <-ctx.Done():
				return
			}
		}
	})
	for {
		res, err := stream.Receive()
		if err != nil {
			return err
		}
		orders, faults := res.GetOrders().Model()
		if faults != nil {
			return fmt.Errorf("the server's orders cannot be read: %w", faults)
		}
		obey(orders)
		c.learn(res.GetServers())
	}
}

func (c *Client) request() *rpc.AttendRequest {
	c.mu.Lock()
	view, obeyed := *c.view, c.obeyed
	c.mu.Unlock()
	return &rpc.AttendRequest{View: rpc.FromSwitchView(view), Version: version.Version, Obeyed: obeyed}
}

func (c *Client) learn(messages []*rpc.Server) {
	var servers []model.Server
	for _, m := range messages {
		if s, faults := m.Model(); faults == nil {
			servers = append(servers, s)
		}
	}
	if err := c.keeper.Client.Learn(servers); err != nil {
		c.log.Warn("could not save the list of servers", "error", err)
	}
}
