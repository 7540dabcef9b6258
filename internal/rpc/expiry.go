package rpc

import (
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect"
)

const expiredHeader = "Weft-Expired"

// RejoinRemedy is what the operator of a host must do when its certificate has expired.
const RejoinRemedy = "run 'weft token create' on a server, and on the host 'weft join TOKEN', or restart its agent with --join TOKEN; " +
	"it keeps its name and its ports"

// Expiry returns the error with which a server refuses a certificate that has expired, but was not revoked.
func Expiry(role, name string, end time.Time, remedy string) *connect.Error {
	at := end.Format(time.RFC3339)
	err := connect.NewError(connect.CodeUnauthenticated, fmt.Errorf("the %s certificate of %q expired at %s, by the server's clock: %s", role, name, at, remedy))
	err.Meta().Set(expiredHeader, at)
	return err
}

// IsExpiry reports whether an error is an [Expiry].
func IsExpiry(err error) bool {
	refusal, ok := errors.AsType[*connect.Error](err)
	return ok && refusal.Meta().Get(expiredHeader) != ""
}
