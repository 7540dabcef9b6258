package state

import (
	"iter"

	"weft/internal/model"
	"weft/internal/rpc"
)

// KindServer is a server's record, which it keeps current itself.
const KindServer Kind = "server"

// PutServer writes a server.
func PutServer(s model.Server) Edit { return put(KindServer, s.Name, marshal(rpc.FromServer(s))) }

// Server looks a server up.
func (s *State) Server(name model.ServerName) (model.Server, bool) { return get(&s.servers, name) }

// ServerRecords yields every server, also those that are still joining.
func (s *State) ServerRecords() iter.Seq[model.Server] { return values(&s.servers, "", deref) }

// Servers returns what clients are told of the servers that they can call, by name.
func (s *State) Servers() (servers []model.Server) {
	for r := range s.ServerRecords() {
		if len(r.Addresses) > 0 {
			servers = append(servers, model.Server{Name: r.Name, Addresses: r.Addresses, ReadOnly: r.ReadOnly})
		}
	}
	return servers
}
