// Package peer lets agents talk to each other, so that guests can find each
// other without a server, and change hosts faster than through one.
package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
)

const (
	// patience outlasts one lost SYN.
	patience   = 1500 * time.Millisecond
	idle       = time.Minute
	maxMessage = 4 << 10
)

// An Account is what one host knows of a port.
type Account struct {
	Port     model.PortName
	Binding  model.Binding
	Presence rpc.Presence
}

func (a Account) message() *rpc.Account {
	return &rpc.Account{Port: string(a.Port), Binding: rpc.FromBinding(a.Binding), Presence: a.Presence}
}

func accountOf(m *rpc.Account) Account {
	return Account{model.PortName(m.GetPort()), m.GetBinding().Model(), m.GetPresence()}
}

// An Agent is this host's end of each conversation.
type Agent interface {
	// View returns the present one, which may be empty.
	View() *model.View
	// Account returns what this host knows of a port.
	Account(model.PortName) Account
	// Hear takes in what another host knows.
	Hear(from model.HostName, a Account)
	// Connections returns those that this host tracks for a port.
	Connections(model.PortName) ([]datapath.Connection, error)
	// Trace goes on with a trace that has reached this host.
	Trace(context.Context, *rpc.TraceRequest) (*rpc.TraceResponse, error)
}

// Peers calls the other hosts' agents, and answers them.
type Peers struct {
	agent       Agent
	credentials *pki.Credentials
	http        *http.Client
	transport   *transport
	port        uint16
	finder      finder
	patience    time.Duration
}

// New returns the peers of the host that has these credentials.
func New(credentials *pki.Credentials, agent Agent) *Peers {
	p := &Peers{agent: agent, credentials: credentials, port: model.PeerPort, patience: patience}
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	p.transport = &transport{Transport: http.Transport{
		Protocols: &protocols, DialTLSContext: p.dial, IdleConnTimeout: idle / 2,
		HTTP2: &http.HTTP2Config{SendPingTimeout: 2 * p.patience, PingTimeout: p.patience},
	}}
	p.http = &http.Client{Transport: p.transport}
	p.finder = finder{searcher: newSearcher(p.ask), answers: rate.NewLimiter(answerRate, 2*answerRate), callers: map[model.HostName]*rate.Limiter{}}
	return p
}

// Close ends all searches, and closes the connections that no call is using.
func (p *Peers) Close() {
	p.finder.close()
	p.http.CloseIdleConnections()
}

// member refuses all but the hosts that the cluster has now, each with its present key.
func (p *Peers) member(id pki.Identity) error {
	if h, ok := p.agent.View().Hosts[model.HostName(id.Name)]; !ok || id.Role != pki.RoleHost || id.Key != h.Key {
		return fmt.Errorf("the cluster has no host %q with this key", id.Name)
	}
	return nil
}

// connect tries each of a host's uplinks, for an equal share of the time.
func (p *Peers) connect(ctx context.Context, name model.HostName) (net.Conn, error) {
	h := p.agent.View().Hosts[name]
	errs := fmt.Errorf("host %s does not answer", name)
	for _, address := range h.Addresses() {
		dialer := net.Dialer{Timeout: p.patience / time.Duration(len(h.Addresses()))}
		conn, err := dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(address, p.port).String())
		if err == nil {
			return conn, nil
		}
		errs = errors.Join(errs, err)
	}
	return nil, errs
}

// dial takes a host's name and any port.
func (p *Peers) dial(ctx context.Context, _, target string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, p.patience)
	defer cancel()
	name, _, _ := net.SplitHostPort(target)
	conn, err := p.connect(ctx, model.HostName(name))
	if err != nil {
		return nil, err
	}
	conn = p.transport.count(conn)
	secure := tls.Client(conn, p.credentials.PeerTLS(func(id pki.Identity) error {
		if id.Name != name {
			return fmt.Errorf("%q answers at the address of host %s", id.Name, name)
		}
		return p.member(id)
	}))
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return secure, pki.EndWithCertificate(secure)
}

// Compare tells a host what this one knows of a port. It has the agent hear the answer, and returns it.
func (p *Peers) Compare(ctx context.Context, host model.HostName, port model.PortName) (Account, error) {
	ctx, cancel := context.WithTimeout(ctx, p.patience)
	defer cancel()
	client := rpc.NewPeerServiceClient(p.http, "https://"+string(host), connect.WithReadMaxBytes(maxMessage))
	res, err := client.Compare(ctx, &rpc.CompareRequest{Account: p.agent.Account(port).message()})
	if err != nil {
		return Account{}, err
	}
	answer := accountOf(res.GetAccount())
	answer.Port = port
	p.agent.Hear(host, answer)
	return answer, nil
}

// Alive reports whether a host's kernel answers. Its guests may then be
// running, even if its agent is not.
func (p *Peers) Alive(ctx context.Context, host model.HostName) bool {
	ctx, cancel := context.WithTimeout(ctx, p.patience)
	defer cancel()
	conn, err := p.connect(ctx, host)
	if err == nil {
		conn.Close()
	}
	return err == nil || errors.Is(err, syscall.ECONNREFUSED)
}

// Server returns the server that answers the other hosts.
func (p *Peers) Server(log *slog.Logger) *http.Server {
	_, handler := rpc.NewPeerServiceHandler(service{p}, connect.WithReadMaxBytes(model.MaxQueries*maxQueryBytes))
	return &http.Server{
		TLSConfig: p.credentials.PeerTLS(p.member),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			id := pki.IdentityOf(r.TLS.PeerCertificates[0])
			err := p.member(id) // it may have been revoked since it connected
			if time.Now().After(r.TLS.PeerCertificates[0].NotAfter) {
				err = errors.New("the certificate with which this connection began has expired")
				w.Header().Set("Connection", "close")
			}
			if err != nil {
				http.Error(w, err.Error(), http.StatusUnauthorized)
				return
			}
			handler.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, model.HostName(id.Name))))
		}),
		ReadTimeout: 2 * p.patience,
		IdleTimeout: idle,
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelDebug), // failed handshakes, as of Alive
	}
}

type callerKey struct{}

func callerOf(ctx context.Context) model.HostName { return ctx.Value(callerKey{}).(model.HostName) }

type service struct{ *Peers }

func (s service) Compare(ctx context.Context, req *rpc.CompareRequest) (*rpc.CompareResponse, error) {
	theirs := accountOf(req.GetAccount())
	s.agent.Hear(callerOf(ctx), theirs)
	return &rpc.CompareResponse{Account: s.agent.Account(theirs.Port).message()}, nil
}
