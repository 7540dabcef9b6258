package api

import (
	"net/netip"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
)

// confirmations stands for a directory whose hosts are all offline.
type confirmations map[model.HostName]int64

func (confirmations) Online(model.HostName) bool            { return false }
func (confirmations) Doubt() error                          { return nil }
func (c confirmations) Confirmed(host model.HostName) int64 { return c[host] }

func TestHostIDs(t *testing.T) {
	s, seen := &state.State{LastHostID: model.MaxHosts - 4}, confirmations{}
	write := func(edits []state.Edit, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		revision := s.Revision + 1
		for _, e := range edits {
			if err := s.Apply(e, revision); err != nil {
				t.Fatal(err)
			}
		}
	}
	joins := func(name model.HostName, want model.HostID) {
		t.Helper()
		write(admit(s, seen, name, pki.Fingerprint{1}, false))
		if h, _ := s.Host(name); h.ID != want {
			t.Fatalf("%s has ID %d, want %d", name, h.ID, want)
		}
	}
	refused := func(words string) {
		t.Helper()
		_, err := admit(s, seen, "late", pki.Fingerprint{1}, false)
		if connect.CodeOf(err) != connect.CodeResourceExhausted || !strings.Contains(err.Error(), words) {
			t.Fatalf("got %v, want a refusal that says %q", err, words)
		}
	}

	joins("witness", model.MaxHosts-3)
	witness, _ := s.Host("witness")
	witness.Address = netip.MustParseAddr("192.0.2.1")
	write([]state.Edit{state.PutHost(witness)}, nil)
	joins("a", model.MaxHosts-2)
	joins("b", model.MaxHosts-1)
	seen["witness"] = s.Revision
	write(retire(s, "b", false))
	withoutB := s.Revision
	write(retire(s, "a", false))
	joins("c", model.MaxHosts)

	refused("witness may not know")
	seen["witness"] = withoutB
	joins("d", model.MaxHosts-1)
	refused("witness may not know")
	seen["witness"] = s.Revision
	joins("e", model.MaxHosts-2)
	refused("the most that it can")
}
