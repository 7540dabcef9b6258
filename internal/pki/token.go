package pki

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"weft/internal/model"
)

const (
	tokenVersion = "1"
	secretSize   = 16
	maxTokenSize = 8 << 10
)

var (
	tokenPrefix = regexp.MustCompile(`^weft([1-9][0-9]{0,2})_`)
	// Letters and digits pass any shell, and a double click takes them all.
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)
)

// A Token lets hosts join a cluster. As text it is "weft1_", then in base 32
// the CA's fingerprint, the secret, the servers and a checksum.
type Token struct {
	Servers []string
	CA      Fingerprint
	Secret  [secretSize]byte
}

// NewToken makes a token with a new secret.
func (a *Authority) NewToken(servers []string) Token {
	t := Token{Servers: servers, CA: fingerprint(a.cert)}
	rand.Read(t.Secret[:])
	return t
}

// HashSecret returns what a server keeps of a token's secret. The secret is
// random, so a fast hash without salt is enough.
func HashSecret(secret []byte) Fingerprint { return sha256.Sum256(secret) }

// Encode returns the token as one word, secret included.
func (t Token) Encode() string {
	b := slices.Concat(t.CA[:], t.Secret[:], []byte(strings.Join(t.Servers, ",")))
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	return "weft" + tokenVersion + "_" + tokenEncoding.EncodeToString(b)
}

// ParseToken reads a token, also one that was wrapped over lines or saved with
// a byte order mark. Its errors do not quote the text, which may hold a secret.
func ParseToken(s string) (Token, error) {
	s = strings.ToLower(strings.Join(strings.Fields(strings.TrimPrefix(s, "\ufeff")), ""))
	prefix := tokenPrefix.FindStringSubmatch(s)
	switch {
	case prefix == nil || len(s) > maxTokenSize:
		return Token{}, errors.New("that is not a join token, which starts with weft1_: make one with 'weft token create' on a server")
	case prefix[1] != tokenVersion:
		return Token{}, fmt.Errorf("the join token has version %s, newer than this weft reads: upgrade weft on this host", prefix[1])
	}
	t, ok := decodeToken(s[len(prefix[0]):])
	if !ok {
		return Token{}, errors.New("the join token is cut short or mistyped: copy all of it again, or make another with 'weft token create'")
	}
	return t, nil
}

func decodeToken(text string) (t Token, ok bool) {
	b, err := tokenEncoding.DecodeString(text)
	end := len(b) - crc32.Size
	if err != nil || end < len(t.CA)+len(t.Secret) || tokenEncoding.EncodeToString(b) != text ||
		binary.BigEndian.Uint32(b[end:]) != crc32.ChecksumIEEE(b[:end]) {
		return Token{}, false
	}
	n := copy(t.CA[:], b)
	n += copy(t.Secret[:], b[n:])
	t.Servers = strings.Split(string(b[n:end]), ",")
	return t, checkServers(t.Servers) == nil
}

func checkServers(servers []string) error {
	if len(servers) == 0 {
		return errors.New("no servers")
	}
	for _, s := range servers {
		if err := CheckServer(s); err != nil {
			return err
		}
	}
	return nil
}

// CheckServer checks that addr is an IP address or a DNS name, with a port.
func CheckServer(addr string) error {
	host, port, errSplit := net.SplitHostPort(addr)
	n, errPort := strconv.ParseUint(port, 10, 16)
	ip, errIP := netip.ParseAddr(host)
	_, errName := model.ParseHostName(strings.TrimSuffix(host, "."))
	if errSplit != nil || errPort != nil || n == 0 || errIP != nil && errName != nil || ip.IsUnspecified() || ip.Zone() != "" {
		return fmt.Errorf("%.100q is not a server's address, such as 192.0.2.1:7460 or weft.example.com:7460", addr)
	}
	return nil
}
