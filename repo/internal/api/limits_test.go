package api

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func TestHostBindsAllItsPortsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, host := newLimits(0), pki.Identity{Role: pki.RoleHost, Name: "h1"}
		calls := 0
		a, err := l.charge(host)
		for ; err == nil; calls++ {
			_, err = l.charge(host)
		}
		if calls < 4*model.MaxHostPorts { // each is made, bound, looked up and reported
			t.Errorf("only %d calls", calls)
		}
		start := time.Now()
		for range DefaultRateLimit * trusted {
			if err := a.pace(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		if took := time.Since(start).Round(time.Millisecond); took != time.Second {
			t.Errorf("a second's messages took %s", took)
		}
	})
}

func TestAReplacedHostUsesUpNothingOfItsSuccessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, host := newLimits(1), pki.Identity{Role: pki.RoleHost, Name: "h1"}
		for err := error(nil); err == nil; {
			_, err = l.charge(host)
		}
		host.Key[0]++
		if _, err := l.charge(host); err != nil {
			t.Error(err)
		}
	})
}

func TestAccountsStayFew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLimits(0)
		busy, _ := l.chargeAddress(netip.MustParseAddr("2001:db8::1"))
		_ = busy.enter()
		for i := range 2 * manyAccounts {
			if _, err := l.chargeAddress(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})); err != nil || len(l.accounts) > manyAccounts {
				t.Fatalf("%d accounts, %v", len(l.accounts), err)
			}
			if i%1000 == 0 {
				time.Sleep(time.Second)
			}
		}
		if same, _ := l.chargeAddress(netip.MustParseAddr("2001:db8::2")); same != busy {
			t.Error("a prefix that is in use has a new account")
		}
	})
}

func TestTenantsTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, read := newLimits(0), make(chan *limitedBody, 8)
		upload := func(name string, size int) {
			c := call{caller: pki.Identity{Role: pki.RoleTenant, Name: name}, procedure: rpc.ConfigServiceApplyProcedure, deadlines: http.NewResponseController(httptest.NewRecorder())}
			c.account, _ = l.charge(c.caller)
			body := l.body(t.Context(), c, io.NopCloser(bytes.NewReader(make([]byte, size))))
			go func() {
				if _, err := io.Copy(io.Discard, body); err == nil {
					read <- body
				}
			}()
			synctest.Wait()
		}
		for i, step := range []struct {
			name       string
			size, read int
		}{{"a", 1 << 20, 1}, {"a", 1 << 20, 1}, {"b", 1 << 20, 2}, {"c", 1 << 20, 2}, {"c", 1 << 10, 3}} {
			if upload(step.name, step.size); len(read) != step.read {
				t.Fatalf("step %d: %d requests were read, want %d", i, len(read), step.read)
			}
		}
		for range 5 {
			(<-read).release()
		}

		a, _ := l.charge(pki.Identity{Role: pki.RoleTenant, Name: "a"})
		for i := range maxOpen + 2 {
			if err := a.enter(); (err == nil) != (i < maxOpen) {
				t.Errorf("open call %d: %v", i, err)
			}
		}
		if a.leave(); a.enter() != nil {
			t.Error("a call that has ended still counts")
		}
	})
}
