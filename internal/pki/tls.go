package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
)

// ServerName is the name in every server's certificate. Clients ask for it
// whatever address they dial, so a server may move or stand behind NAT.
const ServerName = "weft-server"

// ErrWrongCA says that a server is not of the cluster that its client expects.
var ErrWrongCA = errors.New("the server's certificate is not from the expected CA")

// ClientTLS returns the settings with which to dial a server.
func (c *Credentials) ClientTLS() *tls.Config {
	config := pinned(c.CA())
	config.GetClientCertificate = c.clientChain
	return config
}

// ClientTLS returns settings that accept only a server of the token's cluster.
func (t Token) ClientTLS() *tls.Config { return pinned(t.CA) }

// ServerTLS returns the settings with which a server listens. The handshake
// proves that a client holds the key of its certificate; the server must then
// pass that to [Authority.Verify]. Unlike a TLS alert, its refusal can say why.
func (c *Credentials) ServerTLS() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: c.serverChain,
		ClientAuth:     tls.RequestClientCert,
	}
}

// chain includes the CA, of which a joining host has only the fingerprint. Each
// handshake asks for it anew, and so follows a renewal.
func (c *Credentials) chain() *tls.Certificate {
	certs := c.certs.Load()
	return &tls.Certificate{Certificate: [][]byte{certs.own.Raw, certs.ca.Raw}, PrivateKey: c.key, Leaf: certs.own}
}

func (c *Credentials) serverChain(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return c.chain(), nil
}

func (c *Credentials) clientChain(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	return c.chain(), nil
}

// EndWithCertificate makes a connection that was dialled fail when the
// certificate that the other end showed expires.
func EndWithCertificate(conn *tls.Conn) error {
	return conn.SetReadDeadline(conn.ConnectionState().PeerCertificates[0].NotAfter)
}

func pinned(ca Fingerprint) *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		ServerName:         ServerName,
		InsecureSkipVerify: true, // VerifyConnection does it, against the pinned CA.
		VerifyConnection:   func(s tls.ConnectionState) error { return verifyServer(s.PeerCertificates, ca) },
	}
}

func verifyServer(chain []*x509.Certificate, ca Fingerprint) error {
	if len(chain) != 2 || fingerprint(chain[1]) != ca {
		return ErrWrongCA
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: pool(chain[1]), DNSName: ServerName})
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); err == nil || ok && invalid.Reason == x509.Expired {
		return err
	}
	return ErrWrongCA
}

func pool(ca *x509.Certificate) *x509.CertPool {
	p := x509.NewCertPool()
	p.AddCert(ca)
	return p
}

// PeerTLS returns the settings with which hosts call and answer each other.
// Each end passes the other's identity, once verified, to accept.
func (c *Credentials) PeerTLS(accept func(Identity) error) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		NextProtos:           []string{"h2"},
		GetCertificate:       c.serverChain,
		GetClientCertificate: c.clientChain,
		ClientAuth:           tls.RequireAnyClientCert,
		InsecureSkipVerify:   true, // VerifyConnection does it: a host's certificate names no address.
		VerifyConnection: func(s tls.ConnectionState) error {
			id, err := (&Authority{cert: c.certs.Load().ca}).Verify(s.PeerCertificates[0])
			if err != nil {
				return err
			}
			return accept(id)
		},
	}
}
