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
