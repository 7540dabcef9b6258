package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"weft/internal/model"
)

// A Call is what came of connecting to a peer's agent.
type Call int

// The outcomes of a call.
const (
	Unanswered Call = iota
	Refused
	Accepted
)

// CallAgent connects to a host's agent by this host's own routes, and returns the best outcome of its addresses.
func CallAgent(ctx context.Context, addresses []netip.Addr) (best Call) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	calls := make(chan Call, len(addresses))
	for _, address := range addresses {
		go func() { calls <- call(ctx, address) }()
	}
	for i := 0; i < len(addresses) && best != Accepted; i++ {
		best = max(best, <-calls)
	}
	return best
}

func call(ctx context.Context, address netip.Addr) Call {
	dialer := net.Dialer{Timeout: 7500 * time.Millisecond} // for at least four SYNs
	conn, err := dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(address, model.PeerPort).String())
	switch {
	case err == nil:
		conn.Close()
		return Accepted
	case errors.Is(err, syscall.ECONNREFUSED):
		return Refused
	}
	return Unanswered
}
