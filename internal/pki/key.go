package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
)

const (
	pemCertificate = "CERTIFICATE"
	pemKey         = "PRIVATE KEY"
)

// NewKey makes a key of the one kind that weft uses.
func NewKey() (*ecdsa.PrivateKey, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }

// KeepKey returns the key in the file at path, which it first makes if it is missing.
func KeepKey(path string) (*ecdsa.PrivateKey, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return createKey(path)
	} else if err != nil {
		return nil, err
	}
	key, err := parseKey(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; remove the file to have a new key made", path, err)
	}
	return key, nil
}

func createKey(path string) (*ecdsa.PrivateKey, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	text, err := encodeKey(key)
	if err != nil {
		return nil, err
	}
	return key, writeSecret(path, []byte(text))
}

// ParsePublicKey reads a DER SubjectPublicKeyInfo of the one kind that weft uses.
func ParsePublicKey(der []byte) (*ecdsa.PublicKey, error) {
	parsed, err := x509.ParsePKIXPublicKey(der)
	key, ok := parsed.(*ecdsa.PublicKey)
	if err != nil || !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("the public key is not an ECDSA P-256 key in DER")
	}
	return key, nil
}

func encodeKey(key *ecdsa.PrivateKey) (string, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return string(pem.EncodeToMemory(&pem.Block{Type: pemKey, Bytes: der})), err
}

func parseKey(text []byte) (*ecdsa.PrivateKey, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(findBlock(text, pemKey))
	key, ok := parsed.(*ecdsa.PrivateKey)
	if err != nil || !ok {
		return nil, notPEM(pemKey)
	}
	return key, nil
}

func encodeCertificate(cert *x509.Certificate) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: pemCertificate, Bytes: cert.Raw}))
}

func parseCertificate(text []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(findBlock(text, pemCertificate))
	if err != nil {
		return nil, notPEM(pemCertificate)
	}
	return cert, nil
}

func notPEM(kind string) error { return fmt.Errorf("holds no whole %s in PEM", strings.ToLower(kind)) }

// findBlock returns the content of the first PEM block of a kind, or nil.
func findBlock(text []byte, kind string) []byte {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == kind {
			return block.Bytes
		}
	}
	return nil
}

// TokenNameLength is that of a [TokenName].
const TokenNameLength = 12

// TokenName returns what lists and logs call the token that has a secret.
func TokenName(secret []byte) string {
	hash := HashSecret(secret)
	return hex.EncodeToString(hash[:TokenNameLength/2])
}
