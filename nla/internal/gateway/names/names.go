// Package names is the gateways' DNS server. It answers for the asker's own
// tenant, and passes other questions to the host's resolver.
package names

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/nla/internal/gateway"
)

// Port is where the server listens.
const Port = 53

const (
	headerLen = 12
	ednsSize  = 1232 // fits into IPv6's least MTU
	maxQuery  = 4096

	patience = 4 * time.Second  // less than a stub resolver's
	idle     = 10 * time.Second // of a TCP connection (RFC 7766, 6.2.3)

	// How many queries may wait for others. A port always gets its first few in.
	maxWaiting        = 1024
	maxWaitingPerPort = 64
	minWaitingPerPort = 4

	// How many questions a second a port may have put, with twice as many in a burst.
	resolveRate = 50   // to the server
	forwardRate = 200  // to the host's resolver
	streamRate  = 1000 // over TCP, where one frame holds dozens
)

// A Directory has what the view lacks.
type Directory interface {
	// Resolve finds the ports of a network's tenant by name, or else by address.
	// It fails if there is no such network.
	Resolve(ctx context.Context, from model.NetworkName, name model.PortName, addr netip.Addr) ([]model.Port, error)
	// Find looks a port of a partial network up, and returns the view that follows.
	// It fails if the port may exist although that view lacks it.
	Find(ctx context.Context, query model.Query) (*model.View, error)
}

// A Server is what all ports share.
type Server struct {
	directory Directory
	upstream  *Upstream
	waiting   atomic.Int32
}

// NewServer returns a server that turns to these for what its view lacks.
func NewServer(directory Directory, upstream *Upstream) *Server {
	return &Server{directory: directory, upstream: upstream}
}

// A Client is one port's share of the server.
type Client struct {
	server  *Server
	place   func() (*gateway.Network, model.Port)
	waiting atomic.Int32

	resolves, forwards, streamed *rate.Limiter
}

// NewClient returns the share of the port that place tells of, as it is at each query.
func (s *Server) NewClient(place func() (*gateway.Network, model.Port)) *Client {
	limit := func(n int) *rate.Limiter { return rate.NewLimiter(rate.Limit(n), 2*n) }
	return &Client{server: s, place: place, resolves: limit(resolveRate), forwards: limit(forwardRate), streamed: limit(streamRate)}
}

// Ask takes a query that came over UDP, and never blocks. It returns the reply,
// of at most room bytes, or a function that must be called and waits for it,
// or neither. A port that is over its share gets neither, and asks again.
func (c *Client) Ask(query []byte, room int) (reply []byte, wait func(context.Context) []byte) {
	x := c.begin(query)
	switch {
	case x == nil:
		return nil, nil
	case x.rest == nil:
		return x.pack(min(x.size, room)), nil
	case !c.admit():
		return nil, nil
	}
	return nil, func(ctx context.Context) []byte {
		c.finish(ctx, x)
		return x.pack(min(x.size, room))
	}
}

// Converse answers the queries on a TCP connection in their order, until it falls idle.
func (c *Client) Converse(ctx context.Context, conn net.Conn) {
	stream, buf := dns.Conn{Conn: conn}, make([]byte, maxQuery)
	for conn.SetDeadline(time.Now().Add(idle)) == nil {
		n, err := stream.Read(buf)
		if err != nil || c.streamed.Wait(ctx) != nil {
			return
		}
		x := c.begin(buf[:n])
		switch {
		case x == nil:
			return
		case x.rest == nil:
		case c.admit():
			c.finish(ctx, x)
		default:
			x.reply.Rcode = dns.RcodeServerFailure
		}
		if conn.SetDeadline(time.Now().Add(idle)) != nil {
			return
		}
		if _, err := stream.Write(x.pack(dns.MaxMsgSize)); err != nil {
			return
		}
	}
}

func (c *Client) admit() bool {
	own, all := c.waiting.Add(1), c.server.waiting.Add(1)
	if own > maxWaitingPerPort || own > minWaitingPerPort && all > maxWaiting {
		c.leave()
		return false
	}
	return true
}

func (c *Client) leave() {
	c.waiting.Add(-1)
	c.server.waiting.Add(-1)
}

// An exchange is a query on its way to an answer.
type exchange struct {
	reply *dns.Msg
	opt   *dns.OPT                    // for the reply, if the query had one
	size  int                         // the most that the asker takes over UDP
	rest  func(context.Context) error // completes the reply, if that needs others
}

// begin does all that can be done at once. It returns nil for what deserves no reply.
func (c *Client) begin(query []byte) *exchange {
	const isResponse = 0x80
	if len(query) < headerLen || query[2]&isResponse != 0 {
		return nil
	}
	q, ok := unpack(query)
	n, port := c.place()
	x := &exchange{reply: new(dns.Msg).SetReply(q), size: dns.MinMsgSize}
	x.reply.RecursionAvailable = n.Router.NAT || len(port.PublicIPs) > 0
	opt := q.IsEdns0()
	if opt != nil {
		x.opt, x.size = new(dns.Msg).SetEdns0(ednsSize, opt.Do()).IsEdns0(), max(x.size, int(opt.UDPSize()))
	}
	switch {
	case q.Opcode != dns.OpcodeQuery:
		x.reply.Rcode = dns.RcodeNotImplemented
	case !ok:
		x.reply.Rcode = dns.RcodeFormatError
	case opt != nil && opt.Version() != 0:
		x.reply.Rcode = dns.RcodeBadVers
	default:
		x.reply.Rcode = objection(q.Question[0])
	}
	if x.reply.Rcode != dns.RcodeSuccess {
		return x
	}

	switch f := find(n, q.Question[0]); {
	case f.settled():
		f.answer(x.reply, n)
	case !f.foreign:
		x.rest = func(ctx context.Context) error { return c.resolve(ctx, n, f, x.reply) }
	case x.reply.RecursionAvailable:
		x.rest = func(ctx context.Context) error { return c.forward(ctx, n, q, x.reply) }
	default:
		x.reply.Rcode = dns.RcodeRefused
	}
	return x
}

// unpack returns as much of a query as can be read, and whether it is well formed.
func unpack(query []byte) (*dns.Msg, bool) {
	q := new(dns.Msg)
	count := func(section int) int { return int(binary.BigEndian.Uint16(query[4+2*section:])) }
	// The counts come first, since each record may cost a long chain of pointers.
	if len(query) > maxQuery || count(0) != 1 || count(1) != 0 || count(2) > 1 || count(3) > 2 || q.Unpack(query) != nil {
		q = new(dns.Msg)
		_ = q.Unpack(query[:headerLen]) // a bare header is always read
		return q, false
	}
	opts := slices.DeleteFunc(slices.Clone(q.Extra), func(rr dns.RR) bool { return rr.Header().Rrtype != dns.TypeOPT })
	return q, len(q.Question) == 1 && q.Question[0].Qclass != 0 &&
		(len(opts) == 0 || len(opts) == 1 && opts[0].Header().Name == ".") // RFC 6891, 6.1.1
}

// objection returns the code for a question that is answered for no name.
func objection(q dns.Question) int {
	switch {
	case q.Qtype == dns.TypeOPT || q.Qtype == dns.TypeTSIG:
		return dns.RcodeFormatError
	case q.Qtype == dns.TypeMAILA || q.Qtype == dns.TypeMAILB:
		return dns.RcodeNotImplemented
	case q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR || q.Qclass != dns.ClassINET && q.Qclass != dns.ClassANY:
		return dns.RcodeRefused
	}
	return dns.RcodeSuccess
}

func (c *Client) finish(ctx context.Context, x *exchange) {
	defer c.leave()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if x.rest(ctx) != nil {
		x.reply.Rcode = dns.RcodeServerFailure
	}
}

// forward has the host's resolver answer, up to an alias for a name that is
// weft's. Anyone can publish one, and so would read the operator's private zones.
func (c *Client) forward(ctx context.Context, n *gateway.Network, q, reply *dns.Msg) error {
	if err := c.forwards.Wait(ctx); err != nil {
		return err
	}
	if err := c.server.upstream.forward(ctx, q, reply); err != nil {
		return err
	}
	kind := q.Question[0].Qtype
	for i, rr := range reply.Answer {
		alias, ok := rr.(*dns.CNAME)
		if !ok || kind == dns.TypeCNAME {
			continue
		}
		rest := new(dns.Msg).SetQuestion(alias.Target, kind)
		f := find(n, rest.Question[0])
		if f.foreign {
			continue
		}
		err := c.resolve(ctx, n, f, rest)
		reply.Rcode, reply.AuthenticatedData, reply.Answer, reply.Ns = rest.Rcode, false, append(reply.Answer[:i+1], rest.Answer...), rest.Ns
		return err
	}
	return nil
}

// resolve answers for a name that is weft's, with the server's help if need be.
func (c *Client) resolve(ctx context.Context, n *gateway.Network, f finding, reply *dns.Msg) error {
	if f.settled() {
		f.answer(reply, n)
		return nil
	}
	if err := c.resolves.Wait(ctx); err != nil {
		return err
	}
	if f.query != (model.Query{}) {
		view, err := c.server.directory.Find(ctx, f.query)
		if f.node = f.found(view); !f.exists && err != nil {
			return err
		}
		f.answer(reply, n)
		return nil
	}
	if f.network != "" {
		// Search lists try every unknown name here, and musl gives up at a failure. So none is passed on.
		_, err := c.server.directory.Resolve(ctx, f.network, gatewayPort(f.network), netip.Addr{})
		f.exists = err == nil
		f.answer(reply, n)
		return nil
	}
	ports, err := c.server.directory.Resolve(ctx, n.Name, f.port, f.addr)
	if err == nil {
		f.complete(n.Name.Tenant(), ports).answer(reply, n)
	}
	return err
}

func (x *exchange) pack(size int) []byte {
	r := x.reply
	var own []dns.RR
	if x.opt != nil {
		own = []dns.RR{x.opt}
	}
	r.Extra = append(r.Extra, own...)
	r.Truncate(size)
	b, err := r.Pack()
	if err != nil || len(b) > size { // the resolver's answer is not one that can be passed on
		r.Rcode, r.Answer, r.Ns, r.Extra = dns.RcodeServerFailure, nil, nil, own
		b, _ = r.Pack()
	}
	return b
}
