package repo

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"weft/internal/paths"
	"weft/internal/pki"
	"weft/repo/internal/store"
)

// Etcd says how to reach an external etcd.
type Etcd struct {
	// URLs are those of its members, as in https://192.0.2.1:2379.
	URLs []string
	// CAFile has the certificates, in PEM, that sign the members'. The default is the machine's.
	CAFile string
	// CertFile and KeyFile are what this server shows. They are read anew for each connection.
	CertFile, KeyFile string
}

// openExternal connects to an etcd that is this cluster's, or nobody's.
func (n *node) openExternal(ctx context.Context) error {
	if n.dir.has(storeDir) {
		return fmt.Errorf("this server has its own store, in %s: leave out --etcd, or move the cluster with 'weft backup' and 'weft restore'", n.dir.path(storeDir))
	}
	owner, err := n.connect(ctx)
	if err != nil {
		return err
	}
	at, cluster := strings.Join(n.Etcd.URLs, ","), n.dir.cluster()
	if n.token != nil {
		cluster = n.token.CA
	}
	switch {
	case owner.Occupied && n.token == nil && !n.dir.inUse():
		return fmt.Errorf("the etcd at %s holds a cluster already: give --join a token from 'weft token create --role server', or use another etcd", at)
	case owner.CA != pki.Fingerprint{} && owner.CA != cluster:
		return fmt.Errorf("the etcd at %s holds another cluster than this server's, with another CA: correct --etcd", at)
	case !owner.Occupied && !n.dir.has(restoreFile) && (n.token != nil || n.dir.has(paths.ServerIdentity)):
		return fmt.Errorf("the etcd at %s does not hold this server's cluster: correct --etcd, or if its data is lost, use 'weft restore'", at)
	case n.token != nil && !n.dir.has(paths.ServerIdentity):
		if _, err := n.join(ctx, ""); err != nil {
			return err
		}
	}
	if err := n.identify(); err != nil {
		return err
	}
	if owner.CA != n.identity.CA() {
		if err := store.Occupy(ctx, n.etcd, n.identity.CA()); err != nil {
			return fmt.Errorf("the etcd at %s: %w", at, err)
		}
	}
	return n.dir.writeIdentity(n.identity) // ca.crt is for curl too
}

func (n *node) connect(ctx context.Context) (owner store.Owner, err error) {
	hosts, err := n.Etcd.hosts()
	if err != nil {
		return owner, err
	}
	config, err := n.Etcd.tls()
	if err != nil {
		return owner, err
	}
	// etcd's client would only say that time is up.
	if err := greet(ctx, hosts, config); err != nil {
		return owner, err
	}
	urls := make([]string, len(hosts))
	for i, host := range hosts {
		urls[i] = "https://" + host
	}
	if n.etcd, err = store.Connect(urls, config); err == nil {
		reading, cancel := context.WithTimeout(ctx, joinPatience)
		defer cancel()
		owner, err = store.ReadOwner(reading, n.etcd)
	}
	if err != nil {
		return owner, fmt.Errorf("cannot read the etcd at %s (%w): check that it has a quorum, and lets --etcd-cert use the keys that start with /weft", strings.Join(urls, ","), err)
	}
	return owner, nil
}

// hosts returns each member's host:port.
func (e Etcd) hosts() (hosts []string, _ error) {
	const usualPort = 2379
	for _, text := range e.URLs {
		text = strings.TrimSpace(text)
		u, err := url.Parse(text)
		switch {
		case err == nil && u.Scheme == "http":
			return nil, fmt.Errorf("--etcd: %.100q is plain text, which weft does not speak: give etcd a certificate, and use https", u.Redacted())
		case err == nil && u.User != nil:
			return nil, errors.New("--etcd: a URL cannot have a user: give --etcd-cert and --etcd-key")
		case err != nil || u.Scheme != "https" || strings.Trim(u.Path, "/")+u.RawQuery != "" || pki.CheckServer(withPort(u.Host, usualPort)) != nil:
			return nil, fmt.Errorf("--etcd: %.100q is not a member's URL, such as https://192.0.2.1:2379", text)
		}
		hosts = append(hosts, withPort(u.Host, usualPort))
	}
	return hosts, nil
}

func (e Etcd) tls() (*tls.Config, error) {
	if e.CertFile == "" || e.KeyFile == "" {
		return nil, errors.New("--etcd needs --etcd-cert and --etcd-key: whoever can write to that etcd rules the cluster, so start it with --client-cert-auth")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		cert, err := tls.LoadX509KeyPair(e.CertFile, e.KeyFile)
		return &cert, err
	}}
	if _, err := config.GetClientCertificate(nil); err != nil {
		return nil, fmt.Errorf("--etcd-cert %s with --etcd-key %s: %w", e.CertFile, e.KeyFile, err)
	}
	if e.CAFile == "" {
		return config, nil
	}
	data, err := os.ReadFile(e.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--etcd-ca: %w", err)
	}
	if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("--etcd-ca: %s holds no certificate in PEM", e.CAFile)
	}
	return config, nil
}

// greet returns nil as soon as one member has finished a handshake, and else why each has not.
func greet(ctx context.Context, hosts []string, config *tls.Config) (all error) {
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	results := make(chan error, len(hosts))
	for _, host := range hosts {
		go func() { results <- handshake(ctx, host, config.Clone()) }()
	}
	for range hosts {
		err := <-results
		if err == nil {
			return nil
		}
		all = errors.Join(all, err)
	}
	return all
}

func handshake(ctx context.Context, host string, config *tls.Config) error {
	// An HTTP/2 client's first words, with empty settings (RFC 9113, section 3.4).
	const preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	config.NextProtos = []string{"h2"}
	conn, err := (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", host)
	if err == nil {
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		// In TLS 1.3 a client learns only as it reads that its certificate was refused.
		_, _ = conn.Write([]byte(preface))
		_, err = conn.Read(make([]byte, 1))
	}
	remedy := "check that it runs there with TLS, and that no firewall blocks its port"
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		remedy = "check --etcd-ca, and that etcd's certificate names that address"
	} else if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		remedy = "check that its --trusted-ca-file has signed --etcd-cert"
	}
	if err != nil {
		return fmt.Errorf("cannot use the etcd at %s (%w): %s", host, err, remedy)
	}
	return nil
}
