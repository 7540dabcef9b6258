package pki

import (
	"crypto/tls"
	"errors"
)

// MemberName is in the certificates of full servers alone, beside [ServerName].
// The embedded etcd admits no other peer.
const MemberName = "weft-member"

// ErrWrongServer says that one of the cluster's servers answered in place of another.
var ErrWrongServer = errors.New("another of the cluster's servers has that address")

// dnsNames returns the names under which a role may answer calls.
func (r Role) dnsNames() []string {
	switch r {
	case RoleServer:
		return []string{ServerName, MemberName}
	case RoleReadOnlyServer:
		return []string{ServerName}
	default:
		return nil
	}
}

// Only narrows a client's settings to the servers that accept says yes to.
func Only(config *tls.Config, accept func(Identity) bool) *tls.Config {
	verify := config.VerifyConnection
	config.VerifyConnection = func(s tls.ConnectionState) error {
		err := verify(s)
		if err == nil && !accept(IdentityOf(s.PeerCertificates[0])) {
			return ErrWrongServer
		}
		return err
	}
	return config
}

// FullServer is for [Only].
func FullServer(id Identity) bool { return id.Role == RoleServer }

// Identity returns what the credentials say of their holder.
func (c *Credentials) Identity() Identity { return IdentityOf(c.Certificate()) }

// Verifier returns the CA without its key. It must not be asked to sign.
func (c *Credentials) Verifier() *Authority { return &Authority{cert: c.certs.Load().ca} }

// Fingerprint identifies the cluster, as in a [Token].
func (a *Authority) Fingerprint() Fingerprint { return fingerprint(a.cert) }

// Reissue returns the credentials with a new certificate, for the same role, name and key.
func (a *Authority) Reissue(c *Credentials) (*Credentials, error) {
	cert, err := a.Certify(c.Identity(), &c.key.PublicKey)
	if err != nil {
		return nil, err
	}
	return NewCredentials(c.Servers, a.cert, cert, c.key)
}
