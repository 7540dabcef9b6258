package trace

import (
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"github.com/cilium/ebpf/btf"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/rpc"
)

func TestEveryReasonIsExplainedAsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/troubleshooting.md")
	if err != nil {
		t.Fatal(err)
	}
	spec, err := btf.LoadSpec("../datapath/bpf_bpfel.o")
	var enum *btf.Enum
	if err == nil {
		err = spec.TypeByName("drop_reason", &enum)
	}
	if err != nil {
		t.Fatal(err)
	}
	unlinked := regexp.MustCompile(`\[(.*?)\]\(.*?\)`).ReplaceAllString(string(manual), "$1")
	for _, v := range enum.Values[1:] {
		reason := strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(v.Name, "DROP_")), "_", "-")
		if row := "| `" + reason + "` | " + meanings[reason]; meanings[reason] == "" || !strings.Contains(unlinked, row) {
			t.Errorf("reasons.go or the manual lacks %s", row)
		}
	}
	if len(meanings) != len(enum.Values)-1 {
		t.Error("reasons.go has a reason that the programs don't")
	}
}

func frameOf(m *rpc.TracePacket) ([]byte, error) {
	p, err := parsePacket(m)
	if err != nil {
		return nil, err
	}
	if p.fromMAC, p.toMAC = &(encap.MAC{2}), &(encap.MAC{4}); !p.from.IsValid() {
		p.from = p.to
	}
	return p.frame()
}

func TestPacketIsAsDescribed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ends := rapid.SampledFrom([][2]string{{"10.0.0.1", "10.0.0.2"}, {"fd00::1", "fd00::2"}}).Draw(t, "ends")
		m := &rpc.TracePacket{
			FromIp: ends[0], To: ends[1], Protocol: rapid.SampledFrom([]string{"tcp", "udp", "sctp", "icmp", "gre"}).Draw(t, "protocol"),
			Size: rapid.Uint32Range(60, maxSize).Draw(t, "size"), Vlan: rapid.Uint32Range(0, maxVLAN).Draw(t, "vlan"),
		}
		if m.Protocol != "icmp" && m.Protocol != "gre" {
			m.Port, m.FromPort = rapid.Uint32Range(1, 65535).Draw(t, "port"), rapid.Uint32Range(1, 65535).Draw(t, "from")
		}
		frame, err := frameOf(m)
		s := Summarize(frame)
		if err != nil || s.FromIp != m.FromIp || s.ToIp != m.To || s.Protocol != m.Protocol || s.ToPort != m.Port || s.FromPort != m.FromPort ||
			s.Vlan != m.Vlan || s.Size != m.Size+14+4*min(m.Vlan, 1) {
			t.Fatalf("%v has become %v: %v", m, s, err)
		}
	})
}

func FuzzPacket(f *testing.F) {
	f.Add("10.0.0.1", "", "tcp", "syn", uint32(80), uint32(100))
	f.Add("fd00::1", "fe80::1", "arp", "", uint32(0), uint32(0))
	f.Fuzz(func(t *testing.T, to, from, protocol, flags string, port, size uint32) {
		frame, err := frameOf(&rpc.TracePacket{To: to, FromIp: from, Protocol: protocol, TcpFlags: strings.Fields(flags), Port: port, Size: size})
		if _, errTo := netip.ParseAddr(to); err == nil && (errTo != nil || len(frame) > ethernetLen+maxSize) {
			t.Errorf("a frame of %d bytes was made for %q", len(frame), to)
		}
	})
}

// Guests choose what is dropped, and an operator's terminal shows it.
func FuzzSummarize(f *testing.F) {
	for _, m := range []*rpc.TracePacket{{To: "10.0.0.1", Protocol: "arp", Vlan: 1}, {To: "::1", Protocol: "arp"}, {To: "10.0.0.1", Protocol: "udp", Port: encap.DefaultPort, Size: 100}} {
		frame, _ := frameOf(m)
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if text := SummarizeUplink(frame, encap.DefaultPort).GetText(); text == "" || strings.ContainsFunc(text, func(r rune) bool { return r > '~' || !unicode.IsPrint(r) }) {
			t.Errorf("the summary is %q", text)
		}
	})
}
