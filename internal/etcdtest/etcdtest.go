// Package etcdtest runs the machine's own etcd for a test, as an operator would:
// with mutual TLS, and its default limits.
package etcdtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
)

var addressesTaken atomic.Uint32

// OwnAddress returns a port on a loopback address that nothing else uses, so
// that it stays free while it is closed.
func OwnAddress() (string, error) {
	n := addressesTaken.Add(1)
	ip := netip.AddrFrom4([4]byte{127, byte(128 + os.Getpid()%127), byte(n / 250), byte(1 + n%250)})
	l, err := net.Listen("tcp", ip.String()+":0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// An Etcd is one member, with the files that its clients need.
type Etcd struct {
	URL, DataDir              string
	CAFile, CertFile, KeyFile string

	dir, address string
	args         []string
	cmd          *exec.Cmd
	ended        chan struct{}
}

// New starts one in a directory. Its caller must stop it.
func New(dir string, flags ...string) (*Etcd, error) {
	address, errClient := OwnAddress()
	peer, errPeer := OwnAddress()
	if err := errors.Join(errClient, errPeer, os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	e := &Etcd{
		URL: "https://" + address, DataDir: filepath.Join(dir, "data"), dir: dir, address: address,
		CAFile: filepath.Join(dir, "ca.crt"), CertFile: filepath.Join(dir, "weft.crt"), KeyFile: filepath.Join(dir, "weft.key"),
	}
	e.args = append([]string{
		"--data-dir", e.DataDir, "--heartbeat-interval", "20", "--election-timeout", "100", // it is alone
		"--listen-client-urls", e.URL, "--advertise-client-urls", e.URL,
		"--listen-peer-urls", "https://" + peer, "--initial-advertise-peer-urls", "https://" + peer, "--initial-cluster", "default=https://" + peer,
		"--client-cert-auth", "--trusted-ca-file", e.CAFile, "--cert-file", e.CertFile, "--key-file", e.KeyFile,
		"--peer-client-cert-auth", "--peer-trusted-ca-file", e.CAFile, "--peer-cert-file", e.CertFile, "--peer-key-file", e.KeyFile,
	}, flags...)
	if err := e.certify(); err != nil {
		return nil, err
	}
	return e, e.Start()
}

// certify makes one certificate, which is its own CA and serves both ends.
func (e *Etcd) certify() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	self := &x509.Certificate{
		Subject: pkix.Name{CommonName: e.address}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IPAddresses: []net.IP{netip.MustParseAddrPort(e.address).Addr().AsSlice()}, IsCA: true, BasicConstraintsValid: true,
	}
	cert, errCert := x509.CreateCertificate(rand.Reader, self, self, &key.PublicKey, key)
	private, errKey := x509.MarshalPKCS8PrivateKey(key)
	write := func(path, kind string, der []byte) error {
		return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
	}
	return errors.Join(errCert, errKey, write(e.CAFile, "CERTIFICATE", cert), write(e.CertFile, "CERTIFICATE", cert), write(e.KeyFile, "PRIVATE KEY", private))
}

// Start starts a member that is stopped, and returns once it listens.
func (e *Etcd) Start() error {
	log, err := os.Create(filepath.Join(e.dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, ended := exec.Command("etcd", e.args...), make(chan struct{})
	cmd.Stderr = log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // a test that panics stops nothing
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // that signal comes when this thread ends
		started <- cmd.Start()
		_ = cmd.Wait()
		close(ended)
	}()
	if err := <-started; err != nil {
		return errors.Join(err, errors.New("'make packages' installs it"))
	}
	e.cmd, e.ended = cmd, ended
	for {
		if conn, err := net.Dial("tcp", e.address); err == nil {
			return conn.Close()
		}
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ended:
			text, _ := os.ReadFile(log.Name())
			return errors.New("etcd has ended: " + string(text))
		}
	}
}

// Stop kills the member.
func (e *Etcd) Stop() {
	_ = e.cmd.Process.Kill() // fails only if it has ended
	<-e.ended
}
