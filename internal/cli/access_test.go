package cli

import (
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"weft/internal/pki"
)

// age FILE DURATION
//
// gives credentials a certificate that the CA in server/ issued that long ago.
func scriptAge(ts *testscript.TestScript, _ bool, args []string) {
	age, err := time.ParseDuration(args[1])
	ts.Check(err)
	ca, err := pki.ParseAuthority([]byte(ts.ReadFile("server/ca.pem")))
	ts.Check(err)
	ca.Now = func() time.Time { return time.Now().Add(-age) }
	creds, err := pki.LoadCredentials(ts.MkAbs(args[0]))
	ts.Check(err)
	cert, err := ca.Renew(creds.Certificate())
	ts.Check(err)
	ts.Check(creds.Adopt(ca.Certificate(), cert))
	ts.Check(creds.SaveCertificate())
}

// setenv NAME [QUOTED]
//
// sets a variable to a string that is quoted as in Go, or else to the line in stdout.
func scriptSetenv(ts *testscript.TestScript, _ bool, args []string) {
	value := strings.TrimSpace(ts.ReadFile("stdout"))
	if len(args) > 1 {
		var err error
		value, err = strconv.Unquote(args[1])
		ts.Check(err)
	}
	ts.Setenv(args[0], value)
}
