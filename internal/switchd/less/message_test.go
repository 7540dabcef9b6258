package less

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"weft/internal/switchd/protocol"
)

func TestTheMostAddressesFitOneMessage(t *testing.T) {
	var all stems
	for n := range uint8(255) {
		all = append(all, stem{protocol.MaxRoots, 255, 255, 255, 1 + n})
	}
	body := message{reply, all.digest(), all}.encode()
	if m, err := parse(body); err != nil || !slices.Equal(m.stems, all) || len(body) > protocol.MaxBody {
		t.Errorf("%d bytes give %d addresses and the error %v", len(body), len(m.stems), err)
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	withdraw := func(s ...stem) []byte { return message{op: withdrawal, stems: s}.encode() }
	for _, c := range []struct {
		body []byte
		want string
	}{
		{nil, "0 bytes"},
		{withdraw(stem{1})[:8], "8 bytes"},
		{message{op: withdrawal + 1}.encode(), "unknown message 5"},
		{withdraw(stem{}), "not the start"},
		{withdraw(stem{protocol.MaxRoots + 1}), "65:0:0:0:0"},
		{withdraw(stem{1, 2}), "not the start"},
		{withdraw(stem{1, 0, 2}), "not the start"},
		{withdraw(stem{2}, stem{1}), "out of order"},
		{withdraw(stem{1}, stem{1}), "out of order"},
		{message{reply, 7, stems{{1}}}.encode(), "digest"},
	} {
		if _, err := parse(c.body); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%x: got %v, want %q", c.body, err, c.want)
		}
	}
}

func FuzzMessage(f *testing.F) {
	some := stems{{1}, {1, 2, 3}, {2, 1, 1, 3, 2}}
	for op := request; op <= withdrawal; op++ {
		f.Add(message{op, some.digest(), some}.encode())
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := parse(body)
		if err != nil {
			return
		}
		if !bytes.Equal(m.encode(), body) {
			t.Fatalf("%x comes back as %x", body, m.encode())
		}
		for _, s := range m.stems {
			if offer := s.offer(9); len(offer)%2 != 0 || stemOf(offer) != s {
				t.Fatalf("%v gives the address %s", s, offer)
			}
		}
	})
}
