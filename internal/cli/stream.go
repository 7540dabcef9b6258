package cli

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"time"

	"connectrpc.com/connect"

	"weft/internal/rpc"
)

// followAgent is [askAgent] for a stream, whose first message says that it has
// begun. An interrupt is how it is meant to end.
func followAgent[Request, Response any](ctx context.Context, socket string, method func(rpc.AgentServiceClient, context.Context, *Request) (*connect.ServerStreamForClient[Response], error), req *Request, begun func() error, take func(*Response) error) error {
	socket = agentSocket(socket)
	call, cancel := context.WithCancel(ctx)
	defer cancel()
	impatience := time.AfterFunc(agentPatience, cancel)
	defer impatience.Stop()
	stream, err := method(agentAt(socket), call, req)
	if err == nil {
		defer stream.Close()
		if stream.Receive() {
			impatience.Stop()
			err = begun()
			for err == nil && stream.Receive() {
				err = take(stream.Msg())
			}
			if err == nil && ctx.Err() == nil && !connect.IsWireError(stream.Err()) {
				err = errors.New("the agent has stopped")
			}
			if err != nil {
				cancel()
				return err
			}
		}
		err = stream.Err()
	}
	if ctx.Err() != nil {
		return nil
	}
	return agentError(socket, err)
}

// printItem is [printResult] for one of a series: a line of JSON, or a document of YAML.
func printItem[Item any](w io.Writer, f format, item Item, text func() error) error {
	switch f {
	case formatJSON:
		return json.NewEncoder(w).Encode(item)
	case formatYAML:
		if _, err := io.WriteString(w, "---\n"); err != nil {
			return err
		}
	}
	return printResult(w, f, item, text)
}
