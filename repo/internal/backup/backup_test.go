package backup

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/repo/internal/state"
)

func sample(t testing.TB) []byte {
	file, err := os.ReadFile("../../testdata/version-1.backup")
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func read(file []byte) (h Header, records []state.Edit, err error) {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return h, nil, err
	}
	err = r.Records(func(e state.Edit) error { records = append(records, e); return nil })
	return r.Header, records, err
}

func TestNoDamageGoesUnnoticed(t *testing.T) {
	t.Parallel()
	file := sample(t)
	header, want, err := read(file)
	if err != nil || len(want) == 0 {
		t.Fatal(want, err)
	}
	for i := range file {
		if _, _, err := read(file[:i]); err == nil {
			t.Fatalf("the first %d of %d bytes passed", i, len(file))
		}
		flipped := slices.Clone(file)
		flipped[i] ^= 1 << (i % 8)
		// A few of gzip's own bits mean nothing.
		if h, got, err := read(flipped); err == nil && (!cmp.Equal(got, want) || h.Revision != header.Revision || !h.CA.Certificate().Equal(header.CA.Certificate())) {
			t.Fatalf("a change of byte %d passed", i)
		}
	}
	if _, _, err := read(slices.Concat(file, file)); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("two files in one: got %v", err)
	}
}

func TestARecordThatNoServerReadsIsDamage(t *testing.T) {
	t.Parallel()
	header, _, _ := read(sample(t))
	var file bytes.Buffer
	w, err := NewWriter(&file, header)
	if err != nil || w.Add(state.Edit{Key: state.Key{Kind: state.KindPort, Name: "a/b/c"}, Value: []byte{0xff}}) != nil || w.Close() != nil {
		t.Fatal("cannot write", err)
	}
	r, err := NewReader(&file)
	if err == nil {
		err = r.Check()
	}
	if err == nil || !strings.Contains(err.Error(), `port "a/b/c"`) {
		t.Errorf("got %v", err)
	}
}

func FuzzFile(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(_ *testing.T, file []byte) {
		if r, err := NewReader(bytes.NewReader(file)); err == nil {
			_ = r.Check()
		}
	})
}

// FuzzRecord gets past the checksum.
func FuzzRecord(f *testing.F) {
	header, records, _ := read(sample(f))
	for _, e := range records {
		f.Add(string(e.Kind), e.Name, e.Value)
	}
	f.Fuzz(func(t *testing.T, kind, name string, value []byte) {
		e := state.Edit{Key: state.Key{Kind: state.Kind(kind), Name: name}, Value: value}
		if new(state.State).Apply(e, 1) != nil {
			return
		}
		r := Revive(header, header.Taken)
		if _, err := r.Record(e); err != nil {
			t.Errorf("a record that passed the check: %v", err)
		}
		r.Finish(1)
	})
}

func revived(t *rapid.T, h Header, now time.Time, records []state.Edit) *state.State {
	r, s := Revive(h, now), &state.State{}
	var all []state.Edit
	for _, e := range records {
		edits, err := r.Record(e)
		if all = append(all, edits...); err != nil {
			t.Fatal(err)
		}
	}
	for _, e := range append(all, r.Finish(7)...) {
		if err := s.Apply(e, r.Revision); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func TestARestoreMovesEverythingAhead(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		seconds := func(label string, least, most int64) time.Duration {
			return time.Duration(rapid.Int64Range(least, most).Draw(t, label)) * time.Second
		}
		const year = 365 * 24 * 3600
		h := Header{Taken: origin.Add(seconds("taken", 1, 50*year)), Revision: rapid.Int64Range(1, 8000).Draw(t, "revision")}
		vni := encap.VNI(rapid.IntRange(0, int(encap.MaxVNI)).Draw(t, "vni"))
		id := model.HostID(rapid.IntRange(1, model.MaxHosts).Draw(t, "id"))
		number := rapid.Uint16Range(1, model.MaxPortNumber).Draw(t, "number")
		records := []state.Edit{
			state.PutLastVNI(vni), state.PutLastHostID(id), state.PutHost(model.Host{Name: "h", ID: 1}),
			state.PutNumbers("a/n/p", []model.PortNumber{{Host: 1, Number: number, Since: 1}}),
			state.PutServer(model.Server{Name: "old", Addresses: []string{"192.0.2.1:7460"}}),
		}
		first := h.Taken.Add(seconds("age", 0, 5*year))
		s := revived(t, h, first, records)
		check := func(holds bool, what string) {
			if !holds {
				t.Fatalf("%s: %+v", what, s.Restore)
			}
		}
		check(s.Restore.Epoch > 0 && s.Restore.Revision > h.Revision && s.Restore.Revision < 1<<44, "the revision is out of range")
		check(s.LastVNI >= vni+min(skippedVNIs, (encap.MaxVNI-vni)/2) && s.LastVNI <= encap.MaxVNI, fmt.Sprint("VNI ", s.LastVNI))
		check(s.LastHostID >= min(id+skippedHostIDs, model.MaxHosts) && s.LastHostID <= model.MaxHosts, fmt.Sprint("host ID ", s.LastHostID))
		check(len(slices.Collect(s.FreeHostIDs())) == int(s.LastHostID-id), "host IDs are lost")
		check(s.LastNumber(1) == number+min(skippedNumbers, (model.MaxPortNumber-number)/2), fmt.Sprint("number ", s.LastNumber(1)))
		check(s.Numbers("a/n/p")[0].Since == s.Restore.Revision, "an old view passes for one that has the number")
		check(len(s.Servers()) == 0, "an old server is left")

		later := seconds("later", 1, 5*year)
		again := revived(t, h, first.Add(later), records)
		check(again.Restore.Epoch > s.Restore.Epoch && again.Restore.Revision > s.Restore.Revision+int64(later.Seconds()), "the same backup again is not ahead")

		// Even by a clock that has been reset.
		next := revived(t, Header{Taken: time.Unix(1, 0), Revision: s.Restore.Revision + 5}, time.Unix(0, 0), []state.Edit{state.PutRestore(s.Restore)})
		check(next.Restore.Epoch > s.Restore.Epoch && next.Restore.Revision > s.Restore.Revision+5, "a later backup is not ahead")
	})
}
