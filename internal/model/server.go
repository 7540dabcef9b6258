package model

import (
	"crypto/sha256"
	"fmt"
)

// A ServerName names a server, and is written as a host's name is.
type ServerName string

// ParseServerName reads a server's name, in any case.
func ParseServerName(s string) (ServerName, error) {
	name, err := ParseHostName(s)
	if err != nil {
		return "", fmt.Errorf("a server is named as a host is: %w", err)
	}
	return ServerName(name), nil
}

// A Server is one of a cluster's. Hosts are told only the first three fields.
type Server struct {
	Name ServerName
	// Addresses are those of its API, as host:port. It has none until it has finished joining.
	Addresses []string
	// A ReadOnly server answers lookups and reads from a copy, and takes no writes.
	ReadOnly bool

	Version  string
	Key      [sha256.Size]byte // the fingerprint of its public key
	MemberID uint64            // in the embedded etcd; zero if it is no member of that
}

// A ServerRole is a server's part in keeping the store.
type ServerRole string

// The roles of servers.
const (
	ServerVoter    ServerRole = "voter"   // in the embedded etcd
	ServerLearner  ServerRole = "learner" // likewise, until it has caught up
	ServerFull     ServerRole = "full"    // on an external etcd
	ServerReadOnly ServerRole = "read-only"
)

// Health is how one server finds another.
type Health string

// The states of a server.
const (
	Healthy           Health = "healthy"
	HealthNoQuorum    Health = "no-quorum"
	HealthUnreachable Health = "unreachable"
	HealthJoining     Health = "joining"
)

// A ServerStatus is a server as it is now.
type ServerStatus struct {
	Server
	Role   ServerRole
	Leader bool
	Health Health
}

// TakesWrites reports whether the server works, and is a full one.
func (s ServerStatus) TakesWrites() bool {
	return s.Health == Healthy && (s.Role == ServerVoter || s.Role == ServerFull)
}
