package cli

import (
	"context"
	"path/filepath"
	"strings"
	"testing"

	"weft/internal/pki"
	"weft/internal/rpc"
)

func TestAnInterruptedCallSaysSo(t *testing.T) {
	ca, err := pki.NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	admin, err := ca.Issue(pki.RoleAdmin, "admin", []string{"127.0.0.1:1"})
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "admin.yaml")
	if err := admin.Save(path); err != nil {
		t.Fatal(err)
	}
	t.Setenv("WEFT_CONFIG", path)

	ctx, cancel := context.WithCancel(t.Context())
	interrupted := func(rpc.ConfigServiceClient, context.Context, *rpc.ExportRequest) (*rpc.ExportResponse, error) {
		cancel()
		return nil, ctx.Err()
	}
	if _, err := ask(ctx, interrupted, nil); err == nil || !strings.HasPrefix(err.Error(), "interrupted") {
		t.Errorf("got %v", err)
	}
}
