package client

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"

	"weft/internal/pki"
	"weft/internal/rpc"
)

// Renew gets a new certificate for the client's own credentials, and saves it in
// their file. Later calls show it. Its errors are explained.
func (c *Client) Renew(ctx context.Context, own *pki.Credentials) error {
	res, err := c.Access.Renew(ctx, &rpc.RenewRequest{})
	if err != nil {
		return c.Explain(err)
	}
	ca, cert, err := Certificates(res)
	if err == nil {
		err = own.Adopt(ca, cert)
	}
	if err != nil {
		return err
	}
	c.Close()
	if err := own.SaveCertificate(); err != nil {
		return fmt.Errorf("save the new certificate: %w", err)
	}
	return nil
}

// An Issued is a response that carries a certificate.
type Issued interface {
	GetCa() []byte
	GetCertificate() []byte
}

// Certificates reads those that a server has sent.
func Certificates(res Issued) (ca, cert *x509.Certificate, _ error) {
	ca, errCA := x509.ParseCertificate(res.GetCa())
	cert, errCert := x509.ParseCertificate(res.GetCertificate())
	if err := errors.Join(errCA, errCert); err != nil {
		return nil, nil, fmt.Errorf("read the certificates that the server sent: %w", err)
	}
	return ca, cert, nil
}
