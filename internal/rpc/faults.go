package rpc

import (
	"errors"

	"connectrpc.com/connect"

	"weft/internal/model"
)

// Refusal returns the error with which a server refuses a request for its faults.
func Refusal(code connect.Code, faults model.Faults) *connect.Error {
	// gRPC carries the message in a header, which must stay small.
	const quoted = 10
	err := connect.NewError(code, faults[:min(len(faults), quoted)])
	m := &Faults{}
	for _, f := range faults {
		m.Faults = append(m.Faults, &Fault{Kind: string(f.Kind), Object: f.Object, Field: f.Field, Message: f.Message})
	}
	if detail, errDetail := connect.NewErrorDetail(m); errDetail == nil {
		err.AddDetail(detail)
	}
	return err
}

// FaultsOf returns the faults in a [Refusal], and nil for any other error.
func FaultsOf(err error) (faults model.Faults) {
	refusal, ok := errors.AsType[*connect.Error](err)
	if !ok {
		return nil
	}
	for _, detail := range refusal.Details() {
		value, _ := detail.Value() // a detail of an unknown type is not ours
		m, _ := value.(*Faults)
		for _, f := range m.GetFaults() {
			faults = append(faults, model.Fault{Kind: model.Kind(f.GetKind()), Object: f.GetObject(), Field: f.GetField(), Message: f.GetMessage()})
		}
	}
	return faults
}
