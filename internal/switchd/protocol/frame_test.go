package protocol

import (
	"bytes"
	"strings"
	"testing"

	"weft/encap"
)

var sender = encap.MAC{2, 0, 0, 0, 0, 1}

func TestFrameLayout(t *testing.T) {
	frame := Message{Kind: KindTorii, Body: []byte{7, 8}}.Frame(sender)
	want := append([]byte("\x01\x80\xc2\x00\x00\x0e\x02\x00\x00\x00\x00\x01\x88\xb5\x01\x02\x00\x02\x07\x08"), make([]byte, 40)...)
	if !bytes.Equal(frame, want) {
		t.Errorf("got %x, want %x", frame, want)
	}
	for at, reason := range map[int]string{0: "not one that switches send", 12: "not one that switches send", 14: "version 9", 16: "claims a body of 2306 bytes"} {
		bad := bytes.Clone(frame)
		bad[at] = 9
		if _, err := Parse(1, bad); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("with byte %d changed: got %v, want %q", at, err, reason)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Message{Kind: KindLDP, Body: make([]byte, MaxBody)}.Frame(sender))
	f.Add(Message{Kind: KindKeepalive}.Frame(sender))
	f.Fuzz(func(t *testing.T, frame []byte) {
		m, err := Parse(1, frame)
		if err != nil {
			return
		}
		if n := headerLen + len(m.Body); !bytes.Equal(m.Frame(encap.MAC(frame[6:]))[:n], frame[:n]) {
			t.Errorf("%x is read as %+v", frame, m)
		}
	})
}
