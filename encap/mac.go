// Package encap describes what weft puts on the wire: addresses, network
// identifiers and the header templates that make a path. It does no I/O.
package encap

import (
	"encoding/hex"
	"fmt"
	"net"
	"strings"
)

// A MAC is an Ethernet address.
type MAC [6]byte

// ParseMAC reads a MAC in any usual spelling and either letter case:
// 52:54:00:00:01:0a, 52-54-00-00-01-0A, 52:54:0:0:1:a, 5254.0000.010a,
// 5254-0000-010a, 525400-00010a or 52540000010a.
func ParseMAC(s string) (MAC, error) {
	digits := strings.TrimSpace(s)
	if i := strings.IndexAny(digits, ":-. "); i >= 0 {
		digits = joinGroups(strings.Split(digits, digits[i:i+1]))
	}
	b, err := hex.DecodeString(digits)
	if err != nil || len(b) != len(MAC{}) {
		return MAC{}, fmt.Errorf("%q is not a MAC address: write six bytes, as in 52:54:00:00:01:0a", s)
	}
	return MAC(b), nil
}

// joinGroups returns the digits of equal groups, and nothing if they are
// uneven. Only single bytes may lack a leading zero.
func joinGroups(groups []string) string {
	for i, g := range groups {
		if len(groups) == len(MAC{}) && len(g) == 1 {
			groups[i] = "0" + g
		}
		if len(groups[i])%2 != 0 || len(groups[i]) != len(groups[0]) {
			return ""
		}
	}
	return strings.Join(groups, "")
}

// String returns the address in lower case, with colons.
func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// IsZero reports whether m is 00:00:00:00:00:00, which stands for no address.
func (m MAC) IsZero() bool { return m == MAC{} }

// IsMulticast reports whether m names a group, as the broadcast address does.
func (m MAC) IsMulticast() bool { return m[0]&1 != 0 }

// MarshalText implements [encoding.TextMarshaler].
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *MAC) UnmarshalText(text []byte) (err error) {
	*m, err = ParseMAC(string(text))
	return err
}
