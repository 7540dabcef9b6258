package names

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"
)

// maxServers is how many of them the C library uses.
const maxServers = 3

// An Upstream is the host's resolver.
type Upstream struct {
	path     string
	port     uint16
	log      *slog.Logger
	warnings rate.Sometimes

	mu      sync.Mutex
	read    os.FileInfo
	servers []netip.AddrPort // the last to answer is first
}

// NewUpstream returns the resolver that a resolv.conf names, whenever it is asked.
func NewUpstream(path string, log *slog.Logger) *Upstream {
	return &Upstream{path: path, port: Port, log: log, warnings: rate.Sometimes{Interval: time.Minute}}
}

// forward completes a reply. Of the guest's query, only the question and its flags leave the agent.
// The additional section is left out: it may hold the addresses of any name.
func (u *Upstream) forward(ctx context.Context, q, reply *dns.Msg) error {
	servers, err := u.current()
	if err != nil {
		u.warnings.Do(func() { u.log.Warn("guests cannot look up outside names", "error", err) })
		return err
	}
	query := &dns.Msg{Question: q.Question}
	query.RecursionDesired, query.CheckingDisabled, query.AuthenticatedData = q.RecursionDesired, q.CheckingDisabled, q.AuthenticatedData
	query.SetEdns0(ednsSize, q.IsEdns0() != nil && q.IsEdns0().Do())
	for _, server := range servers {
		var answer *dns.Msg
		if answer, err = ask(ctx, server, query, patience/time.Duration(len(servers))); err == nil {
			u.prefer(server)
			reply.Rcode, reply.AuthenticatedData, reply.Answer, reply.Ns = answer.Rcode, answer.AuthenticatedData, answer.Answer, answer.Ns
			return nil
		}
	}
	return err
}

func ask(ctx context.Context, server netip.AddrPort, query *dns.Msg, limit time.Duration) (*dns.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	answer, err := askOver(ctx, "udp", server, query)
	if answer != nil && answer.Truncated {
		answer, err = askOver(ctx, "tcp", server, query)
	}
	if err != nil {
		return nil, err
	}
	q := query.Question[0]
	if answer.Rcode != dns.RcodeSuccess && answer.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s answers %s", server, dns.RcodeToString[answer.Rcode])
	}
	if !answer.Response || len(answer.Question) != 1 || answer.Question[0].Qtype != q.Qtype || !strings.EqualFold(answer.Question[0].Name, q.Name) {
		return nil, fmt.Errorf("%s answers another question", server)
	}
	return answer, nil
}

// askOver uses a fresh socket and id (RFC 5452, 9.2).
func askOver(ctx context.Context, network string, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: patience}
	conn, err := client.DialContext(ctx, server.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	query.Id = dns.Id()
	answer, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	return answer, err
}

// current returns the servers, and reads the file again if it has changed.
func (u *Upstream) current() ([]netip.AddrPort, error) {
	info, err := os.Stat(u.path)
	if err != nil {
		return nil, err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.read == nil || !os.SameFile(info, u.read) || !info.ModTime().Equal(u.read.ModTime()) || info.Size() != u.read.Size() {
		config, err := dns.ClientConfigFromFile(u.path)
		if err != nil {
			return nil, err
		}
		u.read, u.servers = info, nil
		for _, s := range config.Servers {
			if a, err := netip.ParseAddr(s); err == nil && len(u.servers) < maxServers {
				u.servers = append(u.servers, netip.AddrPortFrom(a, u.port))
			}
		}
	}
	if len(u.servers) == 0 {
		return nil, errors.New(u.path + " names no resolver: add a nameserver line")
	}
	return slices.Clone(u.servers), nil
}

// prefer spares later queries the wait for a server that is down.
func (u *Upstream) prefer(server netip.AddrPort) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if i := slices.Index(u.servers, server); i > 0 {
		u.servers[0], u.servers[i] = server, u.servers[0]
	}
}
