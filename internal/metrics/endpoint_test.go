package metrics

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"weft/internal/pki"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestOnlyAnAddressWithAPortIsTaken(t *testing.T) {
	for _, address := range []string{"7463", "localhost:7463", "127.0.0.1", "127.0.0.1:0", ":http", ":70000", "http://127.0.0.1:7463"} {
		if _, err := Listen(address); err == nil || !strings.Contains(err.Error(), `--metrics-listen "`+address+`"`) {
			t.Errorf("%q: %v", address, err)
		}
	}
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	if _, err := Listen(taken.Addr().String()); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a port that is taken: %v", err)
	}
	if none, err := Listen(""); none != nil || err != nil {
		t.Errorf("no address: %v, %v", none, err)
	}
}

func TestAFailingReaderHidesNothingElse(t *testing.T) {
	e := &Endpoint{must(net.Listen("tcp", "127.0.0.1:0"))}
	credentials := must(must(pki.NewAuthority()).Issue(pki.RoleHost, "h", nil))
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	serving.Go(func() {
		e.Serve(ctx, Daemon{"agent", credentials, slog.New(slog.DiscardHandler)}, Reader(func(r Report) error {
			r.Flag(Gauge("weft_early", "It comes before the failure."), true)
			return errors.New("the rest can't be read")
		}))
	})
	res, err := new(http.Transport).RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.listener.Addr().String()+"/metrics", nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	body := string(must(io.ReadAll(res.Body)))
	for _, line := range []string{"\nweft_early 1\n", "\ngo_goroutines ", `weft_build_info{daemon="agent"`} {
		if !strings.Contains(body, line) {
			t.Errorf("%q is missing from:\n%s", line, body)
		}
	}
}
