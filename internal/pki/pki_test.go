package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

var servers = []string{"192.0.2.1:7460", "[2001:db8::1]:7460", "weft.example.com:443"}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func says(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one that says %q", err, want)
	}
}

func TestToken(t *testing.T) {
	token := must(NewAuthority()).NewToken(servers)
	text := token.Encode()
	if !regexp.MustCompile(`^\w+$`).MatchString(text) {
		t.Errorf("%q is not one word", text)
	}
	for _, s := range []string{text, "\ufeff" + text + "\r\n", strings.ToUpper(text), text[:80] + "\n  " + text[80:]} {
		if got, err := ParseToken(s); err != nil || !reflect.DeepEqual(got, token) {
			t.Errorf("%q: got %v, %v", s, got, err)
		}
	}
	for i := len("weft1_"); i < len(text); i++ {
		other := "a"
		if text[i] == 'a' {
			other = "b"
		}
		for _, mangled := range []string{text[:i], text[:i] + other + text[i+1:]} {
			_, err := ParseToken(mangled)
			says(t, err, "cut short or mistyped")
		}
	}
	for s, want := range map[string]string{"": "not a join token", "hunter2": "not a join token", "weft2_abc": "upgrade weft"} {
		_, err := ParseToken(s)
		says(t, err, want)
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add(Token{Servers: servers}.Encode())
	f.Add("weft1_")
	f.Fuzz(func(t *testing.T, s string) {
		if token, err := ParseToken(s); err == nil && !reflect.DeepEqual(must(ParseToken(token.Encode())), token) {
			t.Errorf("%q changes when it is written and read", s)
		}
	})
}

func TestCredentials(t *testing.T) {
	ca := must(NewAuthority())
	creds := must(ca.Issue(RoleHost, "h1.example.com", servers))
	path := filepath.Join(t.TempDir(), "new", "config.yaml")
	if _, err := LoadCredentials(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v for a missing file", err)
	}
	if err := creds.Save(path); err != nil {
		t.Fatal(err)
	}
	if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
		t.Errorf("the file's mode is %v", mode)
	}
	if got := must(LoadCredentials(path)).Name(); got != "h1.example.com" {
		t.Errorf("the name is %q", got)
	}

	clean := must(os.ReadFile(path))
	windows := "\ufeff" + strings.ReplaceAll(string(clean), "\n", "\r\n")
	for _, data := range [][]byte{[]byte(windows), must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows))))} {
		if got, err := parseCredentials(data); err != nil || !bytes.Equal(must(got.Marshal()), clean) {
			t.Errorf("%.20q: %v", data, err)
		}
	}

	_, pems, _ := strings.Cut(string(clean), "\nca:")
	edited := must(parseCredentials([]byte("Version: \"1\"\nservers:\u00a0192.0.2.9:7460\nca:" + pems)))
	if !reflect.DeepEqual(edited.Servers, []string{"192.0.2.9:7460"}) {
		t.Errorf("the edited servers are %q", edited.Servers)
	}
	bareKey := must(encodeKey(creds.key))
	if _, err := parseCredentials([]byte(bareKey)); err == nil || strings.Contains(err.Error(), strings.Split(bareKey, "\n")[1][:16]) {
		t.Errorf("a bare key must be refused without being quoted: %v", err)
	}

	creds.key = must(NewKey())
	for want, data := range map[string]string{
		"upgrade weft":                 "version: 2\nservers: {}\n",
		"no servers":                   "",
		`line 2: unknown key "server"`: "version: 1\nserver: x\n",
		`"x" is not a server's`:        "version: 1\nservers: [x]\n",
		"key holds no whole":           string(clean[:len(clean)-40]),
		"key does not belong":          string(must(creds.Marshal())),
		"larger than 64 KiB":           strings.Repeat("#", maxCredentialsSize+1),
		"use a whole copy of a file":   "[",
	} {
		_, err := parseCredentials([]byte(data))
		says(t, err, want)
	}
}

func FuzzParseCredentials(f *testing.F) {
	f.Add(must(must(must(NewAuthority()).Issue(RoleAdmin, "admin", servers)).Marshal()))
	f.Add([]byte("version: &a [*a]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parseCredentials(data); err == nil && must(parseCredentials(must(c.Marshal()))).Name() != c.Name() {
			t.Error("the credentials change when they are written and read")
		}
	})
}

func TestOnlyTheClustersServersPassAsServers(t *testing.T) {
	ca, other := must(NewAuthority()), must(NewAuthority())
	ca = must(ParseAuthority(must(ca.Marshal())))
	leaf := func(a *Authority, role Role) *x509.Certificate {
		return must(a.Issue(role, ServerName, nil)).Certificate()
	}
	for name, tt := range map[string]struct {
		chain []*x509.Certificate
		want  error
	}{
		"server":                     {[]*x509.Certificate{leaf(ca, RoleServer), ca.cert}, nil},
		"host with a server's name":  {[]*x509.Certificate{leaf(ca, RoleHost), ca.cert}, ErrWrongCA},
		"another cluster":            {[]*x509.Certificate{leaf(other, RoleServer), other.cert}, ErrWrongCA},
		"stranger that shows our CA": {[]*x509.Certificate{leaf(other, RoleServer), ca.cert}, ErrWrongCA},
		"no CA":                      {[]*x509.Certificate{leaf(ca, RoleServer)}, ErrWrongCA},
	} {
		if err := verifyServer(tt.chain, fingerprint(ca.cert)); !errors.Is(err, tt.want) {
			t.Errorf("%s: got %v, want %v", name, err, tt.want)
		}
	}
}

func TestCertificatesTolerateClocks(t *testing.T) {
	ca := must(NewAuthority())
	cert := must(ca.Issue(RoleServer, "s", nil)).Certificate()
	for _, at := range []time.Time{time.Now().AddDate(0, -6, 0), time.Now().AddDate(0, 11, 0)} {
		if _, err := cert.Verify(x509.VerifyOptions{Roots: pool(ca.cert), CurrentTime: at}); err != nil {
			t.Error(err)
		}
	}
}
