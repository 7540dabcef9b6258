package client

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"syscall"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"weft/internal/pki"
	"weft/internal/rpc"
)

// An explained error has new words, and its cause for [errors.Is] and [connect.CodeOf].
type explained struct {
	text  string
	cause error
}

func (e *explained) Error() string { return e.text }
func (e *explained) Unwrap() error { return e.cause }

// Explain returns a call's error in the user's words: as [model.Faults] if the
// server listed any, and with what to do if no server could be used.
func (c *Client) Explain(err error) error {
	return explain(err, c.Servers(), "these credentials: use that cluster's admin.yaml, or join this host to it anew")
}

func explain(err error, servers []string, wrongCA string) error {
	if faults := rpc.FaultsOf(err); faults != nil {
		return faults
	}
	call, ok := errors.AsType[*connect.Error](err)
	if _, done := errors.AsType[*explained](err); done || !ok {
		return err
	}
	at := strings.Join(servers, " or ")
	lost, uncertain := errors.AsType[*uncertainError](err)
	if uncertain {
		at = lost.server
	}
	text := call.Message()
	switch {
	case errors.Is(err, pki.ErrWrongCA):
		text = fmt.Sprintf("the server at %s belongs to another cluster, with another CA, than %s", at, wrongCA)
	case untimely(err):
		text = fmt.Sprintf("the certificate of the server at %s is not valid at %s: check the clocks of both machines", at, time.Now().Format(time.RFC3339))
	case errors.Is(err, proto.Error) && strings.Contains(text, "UTF-8"):
		text = "the request holds text that is not UTF-8: check the arguments, and the terminal's encoding"
	case Unreachable(err) && !connect.IsWireError(err):
		text = fmt.Sprintf("cannot reach the server at %s (%s): check that 'weft server' runs there, and that no firewall blocks its port", at, reason(call))
	}
	if uncertain {
		text = "the change may or may not have been made: " + text
	}
	return &explained{text: text, cause: err}
}

// Unreachable reports whether a call failed for want of a working server, so
// that it is worth trying again, unless it is [Uncertain] and must not be made twice.
func Unreachable(err error) bool {
	call, ok := errors.AsType[*connect.Error](err)
	if !ok || errors.Is(err, pki.ErrWrongCA) || untimely(err) {
		return false
	}
	switch call.Code() {
	case connect.CodeUnavailable, connect.CodeDeadlineExceeded:
		return true
	case connect.CodeCanceled:
		// So connect reports a broken pipe.
		return !connect.IsWireError(err) && !errors.Is(err, context.Canceled)
	case connect.CodeUnknown, connect.CodeInvalidArgument, connect.CodeInternal:
		// So connect reports a broken stream, but also a message that it cannot encode.
		return !connect.IsWireError(err) && !errors.Is(err, proto.Error)
	default:
		return false
	}
}

func untimely(err error) bool {
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	return ok && invalid.Reason == x509.Expired
}

// reason returns the gist of a transport's error.
func reason(call *connect.Error) string {
	if errno, ok := errors.AsType[syscall.Errno](call); ok {
		return errno.Error()
	}
	if dns, ok := errors.AsType[*net.DNSError](call); ok {
		return dns.Err
	}
	if e, ok := errors.AsType[net.Error](call); ok && e.Timeout() || errors.Is(call, context.DeadlineExceeded) {
		return "no answer in time"
	}
	if dial, ok := errors.AsType[*dialError](call); ok {
		return dial.err.Error()
	}
	if request, ok := errors.AsType[*url.Error](call); ok {
		return request.Err.Error()
	}
	return call.Message()
}
