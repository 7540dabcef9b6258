// Package pki is the cluster's trust: its certificate authority, the
// credentials that it issues, and the tokens with which hosts get theirs.
package pki

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"time"
)

const (
	year = 365 * 24 * time.Hour
	// Certificates do not renew, so they last.
	lifetime = 10 * year
	// A certificate is valid from this long before it was issued, for machines
	// whose clock is behind.
	backdate = year
)

// A Role says what the holder of a certificate may do.
type Role string

// The roles.
const (
	RoleAdmin  Role = "admin"
	RoleHost   Role = "host"
	RoleServer Role = "server"
)

// An Identity is what a certificate says of its holder.
type Identity struct {
	Role Role
	Name string
	Key  Fingerprint
}

// A Fingerprint is the SHA-256 hash of a public key or a secret.
type Fingerprint [sha256.Size]byte

func fingerprint(cert *x509.Certificate) Fingerprint {
	return sha256.Sum256(cert.RawSubjectPublicKeyInfo)
}

// IdentityOf reads a certificate, without checking who signed it.
func IdentityOf(cert *x509.Certificate) Identity {
	id := Identity{Name: cert.Subject.CommonName, Key: fingerprint(cert)}
	if units := cert.Subject.OrganizationalUnit; len(units) == 1 {
		id.Role = Role(units[0])
	}
	return id
}

// An Authority is a cluster's CA.
type Authority struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority makes the CA of a new cluster.
func NewAuthority() (*Authority, error) {
	key, err := newKey()
	if err != nil {
		return nil, err
	}
	self := template(pkix.Name{CommonName: "weft cluster " + rand.Text()[:8]})
	self.IsCA, self.MaxPathLenZero, self.KeyUsage = true, true, x509.KeyUsageCertSign
	cert, err := sign(self, self, &key.PublicKey, key)
	if err != nil {
		return nil, err
	}
	return &Authority{cert: cert, key: key}, nil
}

// ParseAuthority reads what [Authority.Marshal] wrote.
func ParseAuthority(data []byte) (*Authority, error) {
	cert, errCert := parseCertificate(data)
	key, errKey := parseKey(data)
	if err := cmp.Or(errCert, errKey); err != nil {
		return nil, err
	}
	return &Authority{cert: cert, key: key}, nil
}

// Marshal returns the CA's certificate and its private key, in PEM.
func (a *Authority) Marshal() ([]byte, error) {
	key, err := encodeKey(a.key)
	return []byte(encodeCertificate(a.cert) + key), err
}

// Certificate returns the CA's own certificate.
func (a *Authority) Certificate() *x509.Certificate { return a.cert }

// Sign issues a certificate for another's key.
func (a *Authority) Sign(role Role, name string, key *ecdsa.PublicKey) (*x509.Certificate, error) {
	cert := template(pkix.Name{CommonName: name, OrganizationalUnit: []string{string(role)}})
	cert.KeyUsage = x509.KeyUsageDigitalSignature
	cert.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if role == RoleServer {
		cert.DNSNames = []string{ServerName}
		cert.ExtKeyUsage = append(cert.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	return sign(cert, a.cert, key, a.key)
}

// Issue makes a key and a certificate for it.
func (a *Authority) Issue(role Role, name string, servers []string) (*Credentials, error) {
	key, err := newKey()
	if err != nil {
		return nil, err
	}
	cert, err := a.Sign(role, name, &key.PublicKey)
	if err != nil {
		return nil, err
	}
	return NewCredentials(servers, a.cert, cert, key)
}

// Verify returns the identity in a client's certificate, if this CA issued it
// and it is valid now.
func (a *Authority) Verify(cert *x509.Certificate) (Identity, error) {
	_, err := cert.Verify(x509.VerifyOptions{Roots: pool(a.cert), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	if err != nil {
		return Identity{}, err
	}
	return IdentityOf(cert), nil
}

func template(subject pkix.Name) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{Subject: subject, NotBefore: now.Add(-backdate), NotAfter: now.Add(lifetime), BasicConstraintsValid: true}
}

func sign(cert, issuer *x509.Certificate, key *ecdsa.PublicKey, issuerKey *ecdsa.PrivateKey) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, cert, issuer, key, issuerKey)
	if err != nil {
		return nil, fmt.Errorf("sign a certificate: %w", err)
	}
	return x509.ParseCertificate(der)
}
