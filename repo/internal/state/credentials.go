package state

import (
	"iter"

	"google.golang.org/protobuf/proto"

	"weft/internal/rpc"
)

// KindCredential is a user's credential, which works for as long as it has a
// record. That of [pki.AdminName] has none until it is first revoked.
const KindCredential Kind = "credential"

// PutCredential writes a credential.
func PutCredential(c *rpc.Credential) Edit { return put(KindCredential, c.GetName(), marshal(c)) }

// Credential looks a credential up, and returns nil if there is none. Callers must not change it.
func (s *State) Credential(name string) *rpc.Credential {
	c, _ := s.credentials.Get(name)
	return c
}

// Credentials yields every credential, in order. Callers must not change them.
func (s *State) Credentials() iter.Seq[*rpc.Credential] {
	return values(&s.credentials, "", func(_ string, c *rpc.Credential) *rpc.Credential { return c })
}

// CredentialCount returns the number of credentials.
func (s *State) CredentialCount() int { return s.credentials.Len() }

func (s *State) insertCredential(name string, value []byte) error {
	c := &rpc.Credential{}
	s.credentials.Set(name, c)
	return proto.Unmarshal(value, c)
}
