package slowpath

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway/gatewaytest"
	"weft/nla/internal/slowpath/wire"
)

// The slots.
const (
	db1 datapath.Slot = iota + 1
	shop
	web1
	lan
)

var addr = netip.MustParseAddr

// A host stands in for both the datapath and the agent, and notes what is asked of them.
type host struct {
	*SlowPath
	t       *testing.T
	frames  chan datapath.Frame
	answers chan struct{} // each ends a question to the directory
	known   sync.Map
	lookups sync.Map

	mu        sync.Mutex
	events    []string
	written   [][]byte
	delivered func(to datapath.Slot, frame []byte)
}

func newHost(t *testing.T) *host {
	h := &host{t: t, frames: make(chan datapath.Frame), answers: make(chan struct{}), delivered: func(datapath.Slot, []byte) {}}
	h.SlowPath = New(h, h, slog.New(slog.NewTextHandler(h, nil)))
	h.ResolvConf = t.TempDir() + "/absent"
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { h.Run(t.Context()) })
	return h
}

// onHost runs the slow path, on a clock that moves only when all is at rest.
func onHost(t *testing.T, story func(*host)) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t)
		h.show(gatewaytest.View())
		h.take()
		story(h)
	})
}

func (h *host) show(v *model.View) {
	h.Show(Scene{View: v, MaxMTU: 9000, Guests: map[datapath.Slot]Guest{
		db1: {"acme/db/db1", "acme/db"}, shop: {"twin/web/shop", "twin/web"}, web1: {"acme/web/web1", "acme/web"}, lan: {"", "acme/lan"},
	}})
}

func (h *host) note(frame []byte, format string, args ...any) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events, h.written = append(h.events, fmt.Sprintf(format, args...)), append(h.written, frame)
	return nil
}

// Write takes the log.
func (h *host) Write(line []byte) (int, error) { return len(line), h.note(nil, "log %s", line) }

func (h *host) Frames() <-chan datapath.Frame { return h.frames }

func (h *host) Replay(from datapath.Slot, frame []byte) error {
	return h.note(frame, "replay %d bytes from %d", len(frame), from)
}

func (h *host) Deliver(to datapath.Slot, frame []byte) error {
	h.mu.Lock()
	delivered := h.delivered
	h.mu.Unlock()
	delivered(to, frame)
	return h.note(frame, "deliver %d bytes to %d", len(frame), to)
}

func (h *host) onDelivery(f func(to datapath.Slot, frame []byte)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.delivered = f
}

func (h *host) Send(vni encap.VNI, frame []byte) error {
	return h.note(frame, "send %d bytes into %d", len(frame), vni)
}

func (h *host) Inspect(to datapath.Slot, frame []byte) error {
	return h.note(frame, "inspect %d bytes for %d", len(frame), to)
}

func (h *host) Overheard(_ encap.VNI, ip netip.Addr) (encap.MAC, bool) {
	_, ok := h.known.Load(ip)
	return gatewaytest.MAC(99), ok
}

func (h *host) Lookup(ctx context.Context, queries ...model.Query) error {
	text := describeQueries(queries)
	_ = h.note(nil, "look up %s", text)
	select {
	case <-h.answerTo(text):
	case <-ctx.Done():
	}
	return ctx.Err()
}

// answerTo returns what ends a lookup.
func (h *host) answerTo(queries string) chan struct{} {
	c, _ := h.lookups.LoadOrStore(queries, make(chan struct{}))
	return c.(chan struct{})
}

func (h *host) CatchUp(ctx context.Context) {
	_ = h.note(nil, "ask")
	select {
	case <-h.answers:
	case <-ctx.Done():
	}
}

func (h *host) Resolve(ctx context.Context, _ model.NetworkName, _ model.PortName, _ netip.Addr) ([]model.Port, error) {
	select {
	case <-h.answers:
	case <-ctx.Done():
	}
	return nil, ctx.Err()
}

func (h *host) Joined(port model.PortName, groups []netip.Addr) {
	_ = h.note(nil, "%s has joined %v", port, groups)
}

func (h *host) miss(from datapath.Slot, size int) { h.hand(from, datapath.Miss, make([]byte, size)) }

func (h *host) hand(from datapath.Slot, errand datapath.Errand, frame []byte) {
	h.frames <- datapath.Frame{From: from, Errand: errand, Data: frame}
}

func (h *host) answer() { h.answers <- struct{}{} }

// take returns all that has happened since it was last called.
func (h *host) take() (events []string, frames [][]byte) {
	synctest.Wait()
	h.mu.Lock()
	defer h.mu.Unlock()
	events, frames, h.events, h.written = h.events, h.written, nil, nil
	return events, frames
}

func (h *host) saw(want ...string) {
	h.t.Helper()
	if got, _ := h.take(); !slices.Equal(got, want) {
		h.t.Fatalf("got  %q\nwant %q", got, want)
	}
}

// wrote checks the frames, as gopacket reads them.
func (h *host) wrote(want ...string) {
	h.t.Helper()
	got, frames := h.take()
	for i, frame := range frames {
		if frame != nil {
			got[i] = describe(frame)
		}
	}
	if !slices.Equal(got, want) {
		h.t.Errorf("got  %q\nwant %q", got, want)
	}
}

func describe(frame []byte) string {
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	var words []string
	for _, l := range p.Layers() {
		if summed, ok := l.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			_ = summed.SetNetworkLayerForChecksum(p.NetworkLayer())
		}
		switch l := l.(type) {
		case *layers.ARP:
			words = append(words, fmt.Sprintf("who has %v, tell %v", netip.AddrFrom4([4]byte(l.DstProtAddress)), netip.AddrFrom4([4]byte(l.SourceProtAddress))))
		case gopacket.NetworkLayer:
			words = append(words, l.NetworkFlow().String())
		case *layers.ICMPv4:
			words = append(words, l.TypeCode.String())
		case *layers.ICMPv6:
			words = append(words, l.TypeCode.String())
		case *layers.DNS:
			words = append(words, l.ResponseCode.String())
			for _, rr := range l.Answers {
				words = append(words, rr.IP.String())
			}
		}
	}
	if err, wrong := p.VerifyChecksums(); err != nil || len(wrong) > 0 {
		words = append(words, fmt.Sprintf("with bad checksums: %v %v", err, wrong))
	}
	return strings.Join(words, " ")
}

// routed returns the header of a packet that a guest gives to its gateway.
func routed(src, dst string) wire.Header {
	p, _ := wire.Parse(wire.FromGateway(gatewaytest.MAC(1), addr(dst), addr(src)).UDP(wire.Datagram{}))
	return p.Back()
}

func probe(src, dst string) []byte {
	return routed(src, dst).UDP(wire.Datagram{SrcPort: 40000, DstPort: 33434, Data: []byte("probe")})
}
