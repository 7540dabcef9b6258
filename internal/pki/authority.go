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
	// DefaultLifetime is how long a certificate lasts, unless it is renewed.
	DefaultLifetime = year
	// A certificate is valid from this long before it was issued, for machines
	// whose clock is behind.
	backdate = year
)

// never is the end of a certificate that has none (RFC 5280, section 4.1.2.5).
var never = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)

// A Role says what the holder of a certificate may do.
type Role string

// The roles.
const (
	RoleAdmin    Role = "admin"
	RoleReadOnly Role = "read-only"
	RoleTenant   Role = "tenant"
	RoleHost     Role = "host"
	RoleSwitch   Role = "switch"
	RoleServer   Role = "server"
	// RoleReadOnlyServer has no key of the CA, and no place in the quorum.
	RoleReadOnlyServer Role = "read-only-server"
)

// AdminName is the name in every server's admin.yaml.
const AdminName = "admin"

// An Identity is what a certificate says of its holder.
type Identity struct {
	Role Role
	Name string
	// Edition tells a user's certificates from revoked ones of the same name.
	Edition string
	Key     Fingerprint
}

// A Fingerprint is the SHA-256 hash of a public key or a secret.
type Fingerprint [sha256.Size]byte

func fingerprint(cert *x509.Certificate) Fingerprint {
	return sha256.Sum256(cert.RawSubjectPublicKeyInfo)
}

// IdentityOf reads a certificate, without checking who signed it.
func IdentityOf(cert *x509.Certificate) Identity {
	id := Identity{Name: cert.Subject.CommonName, Edition: cert.Subject.SerialNumber, Key: fingerprint(cert)}
	if units := cert.Subject.OrganizationalUnit; len(units) == 1 {
		id.Role = Role(units[0])
	}
	return id
}

// An Authority is a cluster's CA.
type Authority struct {
	// Lifetime is that of the certificates that it issues; 0 for [DefaultLifetime].
	Lifetime time.Duration
	// Now is its clock; nil for the machine's.
	Now func() time.Time

	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority makes the CA of a new cluster.
func NewAuthority() (*Authority, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	return selfSigned(&x509.Certificate{Subject: pkix.Name{CommonName: "weft cluster " + rand.Text()[:8]}, NotBefore: time.Now().Add(-backdate)}, key)
}

// selfSigned gives the CA a certificate with no end. What hosts trust is its
// key, so an end would only stop the cluster one day.
func selfSigned(self *x509.Certificate, key *ecdsa.PrivateKey) (*Authority, error) {
	self.NotAfter, self.SerialNumber = never, nil
	self.BasicConstraintsValid, self.IsCA, self.MaxPathLenZero, self.KeyUsage = true, true, true, x509.KeyUsageCertSign
	cert, err := sign(self, self, &key.PublicKey, key)
	if err != nil {
		return nil, err
	}
	return &Authority{cert: cert, key: key}, nil
}

// ParseAuthority reads what [Authority.Marshal] wrote. A CA that has an end, as
// earlier releases made them, loses it.
func ParseAuthority(data []byte) (*Authority, error) {
	cert, errCert := parseCertificate(data)
	key, errKey := parseKey(data)
	if err := cmp.Or(errCert, errKey); err != nil {
		return nil, err
	}
	if cert.NotAfter.Before(never) {
		return selfSigned(cert, key)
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
	return a.Certify(Identity{Role: role, Name: name}, key)
}

// Certify is [Authority.Sign] for a whole identity, whose Key it ignores.
func (a *Authority) Certify(id Identity, key *ecdsa.PublicKey) (*x509.Certificate, error) {
	cert := &x509.Certificate{
		Subject:               pkix.Name{CommonName: id.Name, OrganizationalUnit: []string{string(id.Role)}, SerialNumber: id.Edition},
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
	}
	if cert.DNSNames = id.Role.dnsNames(); cert.DNSNames != nil {
		cert.ExtKeyUsage = append(cert.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	return a.signFromNow(cert, key)
}

// Renew issues a certificate that differs from one of this CA's only in its dates.
func (a *Authority) Renew(old *x509.Certificate) (*x509.Certificate, error) {
	key, err := ParsePublicKey(old.RawSubjectPublicKeyInfo)
	if err != nil {
		return nil, err
	}
	cert := *old
	cert.SerialNumber = nil
	return a.signFromNow(&cert, key)
}

func (a *Authority) signFromNow(cert *x509.Certificate, key *ecdsa.PublicKey) (*x509.Certificate, error) {
	now := time.Now()
	if a.Now != nil {
		now = a.Now()
	}
	cert.NotBefore, cert.NotAfter = now.Add(-backdate), now.Add(cmp.Or(a.Lifetime, DefaultLifetime))
	return sign(cert, a.cert, key, a.key)
}

// Issue makes a key and a certificate for it.
func (a *Authority) Issue(role Role, name string, servers []string) (*Credentials, error) {
	return a.IssueTo(Identity{Role: role, Name: name}, servers)
}

// IssueTo is [Authority.Issue] for a whole identity, whose Key it ignores.
func (a *Authority) IssueTo(id Identity, servers []string) (*Credentials, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	cert, err := a.Certify(id, &key.PublicKey)
	if err != nil {
		return nil, err
	}
	return NewCredentials(servers, a.cert, cert, key)
}

// Verify returns the identity in a client's certificate, if this CA issued it
// and it is valid now.
func (a *Authority) Verify(cert *x509.Certificate) (Identity, error) {
	return a.VerifyAt(cert, time.Now())
}

// VerifyAt is [Authority.Verify] for another time.
func (a *Authority) VerifyAt(cert *x509.Certificate, at time.Time) (Identity, error) {
	_, err := cert.Verify(x509.VerifyOptions{Roots: pool(a.cert), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}, CurrentTime: at})
	if err != nil {
		return Identity{}, err
	}
	return IdentityOf(cert), nil
}

func sign(cert, issuer *x509.Certificate, key *ecdsa.PublicKey, issuerKey *ecdsa.PrivateKey) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, cert, issuer, key, issuerKey)
	if err != nil {
		return nil, fmt.Errorf("sign a certificate: %w", err)
	}
	return x509.ParseCertificate(der)
}
