package rpc

import (
	"fmt"
	"net/http"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/model"
)

// The headers by which a server's response speaks of the server.
const (
	// ReadOnlyHeader says why it can make no change, and so may not know the latest.
	ReadOnlyHeader = "Weft-Read-Only"
	// UnchangedHeader marks an UNAVAILABLE that has changed nothing.
	UnchangedHeader = "Weft-Unchanged"
	// serverHeader is the name and the addresses of one server that takes writes.
	serverHeader = "Weft-Server"
)

// ReadOnlyError refuses a call that has changed nothing, and that another server may take.
func ReadOnlyError(reason string) error {
	err := connect.NewError(connect.CodeUnavailable, fmt.Errorf("nothing was changed: %s", reason))
	err.Meta().Set(UnchangedHeader, "true")
	return err
}

// AddServers lists the servers that take writes in a response's header.
func AddServers(h http.Header, servers []model.Server) {
	for _, s := range servers {
		if !s.ReadOnly {
			h.Add(serverHeader, string(s.Name)+" "+strings.Join(s.Addresses, " "))
		}
	}
}

// ServersIn returns what [AddServers] wrote, unchecked.
func ServersIn(h http.Header) (servers []model.Server) {
	for _, value := range h.Values(serverHeader) {
		name, addresses, _ := strings.Cut(value, " ")
		servers = append(servers, model.Server{Name: model.ServerName(name), Addresses: strings.Fields(addresses)})
	}
	return servers
}
