package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"

	"go.yaml.in/yaml/v4"

	"weft/internal/atomicfile"
	"weft/internal/yamlfile"
)

const (
	credentialsVersion = 1
	maxCredentialsSize = 64 << 10
)

// base64Run matches what may be part of a key, which no error must quote.
var base64Run = regexp.MustCompile(`[A-Za-z0-9+/]{16,}`)

// Credentials let a host or a user find the servers, know them, and be known by them.
// Their methods may be called concurrently.
type Credentials struct {
	// Servers are addresses, as host:port, in the order in which to try them.
	// No method changes them.
	Servers []string

	key   *ecdsa.PrivateKey
	certs atomic.Pointer[certificates]
	// file is where they were loaded from or last saved, if anywhere.
	file atomic.Pointer[string]
}

// certificates are what a renewal replaces.
type certificates struct{ ca, own *x509.Certificate }

type credentialsFile struct {
	Version     int      `yaml:"version"`
	Servers     []string `yaml:"servers"`
	CA          string   `yaml:"ca"`
	Certificate string   `yaml:"certificate"`
	Key         string   `yaml:"key"`
}

// NewCredentials puts credentials together from their parts.
func NewCredentials(servers []string, ca, cert *x509.Certificate, key *ecdsa.PrivateKey) (*Credentials, error) {
	if !key.PublicKey.Equal(cert.PublicKey) {
		return nil, errors.New("the key does not belong to the certificate")
	}
	c := &Credentials{Servers: servers, key: key}
	c.certs.Store(&certificates{ca: ca, own: cert})
	return c, nil
}

// LoadCredentials reads the file that [Credentials.Save] wrote.
func LoadCredentials(path string) (*Credentials, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	c, err := readCredentials(f)
	if err != nil {
		return nil, err
	}
	c.file.Store(&path)
	return c, nil
}

func readCredentials(f *os.File) (*Credentials, error) {
	data, err := io.ReadAll(io.LimitReader(f, maxCredentialsSize+1))
	if err != nil {
		return nil, err
	}
	c, err := parseCredentials(data)
	if err != nil {
		return nil, fmt.Errorf("credentials in %s: %w", f.Name(), err)
	}
	return c, nil
}

func parseCredentials(data []byte) (*Credentials, error) {
	const remedy = "use a whole copy of a file that weft wrote, such as the server's admin.yaml"
	if len(data) > maxCredentialsSize {
		return nil, fmt.Errorf("larger than %d KiB: %s", maxCredentialsSize>>10, remedy)
	}
	var (
		f credentialsFile
		r yamlfile.Reader
	)
	for _, doc := range r.Read("", bytes.NewReader(data)) {
		doc.Document(f.fields())
	}
	if faults := r.Faults.Sorted(); len(faults) > 0 {
		return nil, fmt.Errorf("line %d: %s; or %s", faults[0].Place.Line(), base64Run.ReplaceAllString(faults[0].Message, "..."), remedy)
	}
	c, err := f.credentials()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, remedy)
	}
	return c, nil
}

// fields reads the file as one that people write: they edit its servers, and paste it.
func (f *credentialsFile) fields() yamlfile.Fields {
	return yamlfile.Fields{
		"servers": func(n yamlfile.Node) {
			for _, item := range n.List() {
				server, _ := item.Text()
				f.Servers = append(f.Servers, server)
			}
		},
		"ca":          func(n yamlfile.Node) { f.CA, _ = n.Text() },
		"certificate": func(n yamlfile.Node) { f.Certificate, _ = n.Text() },
		"key":         func(n yamlfile.Node) { f.Key, _ = n.Text() },
	}
}

func (f *credentialsFile) credentials() (*Credentials, error) {
	if err := checkServers(f.Servers); err != nil {
		return nil, err
	}
	ca, err := parseCertificate([]byte(f.CA))
	if err != nil {
		return nil, fmt.Errorf("ca %w", err)
	}
	cert, err := parseCertificate([]byte(f.Certificate))
	if err != nil {
		return nil, fmt.Errorf("certificate %w", err)
	}
	key, err := parseKey([]byte(f.Key))
	if err != nil {
		return nil, fmt.Errorf("key %w", err)
	}
	return NewCredentials(f.Servers, ca, cert, key)
}

// Save writes the credentials to a file that only its owner may read.
func (c *Credentials) Save(path string) error {
	data, err := c.Marshal()
	if err != nil {
		return err
	}
	if old, err := lockFile(path); err == nil { // or an amendment could bring the old ones back
		defer old.Close()
	}
	if err := writeSecret(path, data); err != nil {
		return err
	}
	c.file.Store(&path)
	return nil
}

// Marshal returns the text of a credentials file.
func (c *Credentials) Marshal() ([]byte, error) {
	key, err := encodeKey(c.key)
	if err != nil {
		return nil, err
	}
	certs := c.certs.Load()
	return yaml.Marshal(credentialsFile{
		Version:     credentialsVersion,
		Servers:     c.Servers,
		CA:          encodeCertificate(certs.ca),
		Certificate: encodeCertificate(certs.own),
		Key:         key,
	})
}

// PEM returns the CA's certificate, and the holder's with its key, for
// software that reads them from files.
func (c *Credentials) PEM() (ca, identity []byte, err error) {
	key, err := encodeKey(c.key)
	certs := c.certs.Load()
	return []byte(encodeCertificate(certs.ca)), []byte(encodeCertificate(certs.own) + key), err
}

// Name returns the name of the host or the user.
func (c *Credentials) Name() string { return IdentityOf(c.Certificate()).Name }

// Certificate returns the holder's latest certificate.
func (c *Credentials) Certificate() *x509.Certificate { return c.certs.Load().own }

// CA identifies the cluster, as in a [Token].
func (c *Credentials) CA() Fingerprint { return fingerprint(c.certs.Load().ca) }

// HasKey reports whether the credentials are for this key.
func (c *Credentials) HasKey(key *ecdsa.PrivateKey) bool { return c.key.Equal(key) }

func writeSecret(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return atomicfile.Write(path, data)
}
