package rig

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"
)

// A Flow is a steady stream of numbered datagrams from one guest to another.
type Flow struct {
	name     string
	to       Socket
	sent     atomic.Uint32
	received atomic.Uint32
	stop     context.CancelFunc
	stopped  chan error
}

// Flow starts a flow to peer, which has the given address.
func (g *Guest) Flow(t testing.TB, peer *Guest, addr netip.Addr) *Flow {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	from := g.UDP(t, g.IPLike(addr), 0)
	f := &Flow{name: fmt.Sprintf("the flow from %s to %s", g.Path, addr), to: peer.UDP(t, addr, 0), stop: stop, stopped: make(chan error, 1)}
	go func() { f.stopped <- f.send(ctx, from) }()
	go f.receive()
	return f
}

func (f *Flow) send(ctx context.Context, from Socket) error {
	for ; ctx.Err() == nil; time.Sleep(Stretch(time.Millisecond)) {
		if _, err := from.WriteToUDPAddrPort(binary.BigEndian.AppendUint32(nil, f.sent.Load()), f.to.Addr()); err != nil {
			return err
		}
		f.sent.Add(1)
	}
	return nil
}

// receive ends with its socket. It counts a datagram once, however often it comes.
func (f *Flow) receive() {
	seen := map[[4]byte]bool{}
	for {
		var number [4]byte
		if _, err := f.to.Read(number[:]); err != nil {
			return
		}
		seen[number] = true
		f.received.Store(uint32(len(seen)))
	}
}

// Advance waits until some more datagrams have arrived.
func (f *Flow) Advance(t testing.TB) {
	t.Helper()
	const some = 10
	goal := f.received.Load() + some
	Eventually(t, f.name+" advances", func() bool { return f.received.Load() >= goal })
}

// Finish stops the flow, of which every datagram must arrive.
func (f *Flow) Finish(t testing.TB) {
	t.Helper()
	f.Advance(t)
	f.stop()
	Check(t, <-f.stopped)
	defer func() { t.Logf("%s: %d of %d datagrams arrived", f.name, f.received.Load(), f.sent.Load()) }()
	Eventually(t, "all of "+f.name+" has arrived", func() bool { return f.received.Load() == f.sent.Load() })
}
