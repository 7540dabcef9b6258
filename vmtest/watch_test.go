package vmtest

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/vmtest/internal/rig"
)

const watchedTenant = `
tenants:
  acme:
    networks:
      web:
        subnets: 10.0.1.0/24
        ports:
          a: {ips: 10.0.1.10, security-groups: closed, rate-limit: {out: 1Gbit}}
          b: {ips: 10.0.1.11}
          quiet: {}
    security-groups:
      closed: {}
`

func TestWatchingAPort(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, watchedTenant)
	h := c.Hosts[0]
	a, b, quiet := h.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"), h.TAP(t, "acme/web/quiet")
	c.Settle(t)
	awaitReach(t, a, b)

	t.Run("capture", func(t *testing.T) {
		file := filepath.Join(rig.Scratch(t), "a.pcapng")
		rig.Mentions(t, h.Fails(t, 1, "weft", "capture", b.Path, "-w", file), "is on host2")
		if _, err := os.Stat(file); err == nil {
			t.Error("a capture that failed has made a file")
		}
		toFile, toPipe := h.Begin(t, "capturing", "capture", a.Path, "-w", file), h.Begin(t, "capturing", "capture", quiet.Path, "-w", "-", "--count", "1")
		question, answer := a.Datagram(t, b.MAC, b.IPv4, "question"), b.Datagram(t, a.MAC, a.IPv4, "answer")
		a.Send(t, rig.Tagged(question, layers.EthernetTypeDot1Q, 7)) // it is dropped, but the guest has sent it
		a.Send(t, question)
		b.Expect(t, "the question", rig.Is(question))
		b.Send(t, b.Packet(t, a.MAC, a.IPv4, layers.IPProtocolUDP, &layers.UDP{SrcPort: 1, DstPort: 1})) // the guest never gets this
		h.ExpectDrops(t, a.Path, "security-group", 1)
		b.Send(t, answer)
		rig.Eventually(t, "the file has the answer", func() bool {
			data, err := os.ReadFile(file)
			return err == nil && strings.Contains(string(data), string(answer))
		})
		rig.Mentions(t, toFile.Interrupt(t), " 0 missed")
		const want = "acme/web/a,0x00000002,7,10.0.1.10\nacme/web/a,0x00000002,,10.0.1.10\nacme/web/a,0x00000001,,10.0.1.11\n"
		if got := h.Sh(t, "tshark -r "+file+" -Y udp -T fields -E separator=, -e frame.interface_name -e frame.packet_flags_direction -e vlan.id -e ip.src"); got != want {
			t.Errorf("tshark reads\n%swant\n%s", got, want)
		}

		expectReach(t, quiet, b)
		expectReach(t, quiet, b)
		if rig.Mentions(t, toPipe.Wait(t, 0), "frames: 1 captured"); !strings.HasPrefix(toPipe.Output(), "\x0a\x0d\x0d\x0a") {
			t.Errorf("the pipe got %q, which is no pcapng", toPipe.Output())
		}
	})

	t.Run("top", func(t *testing.T) {
		top := h.Begin(t, "", "top", "-o", "json", "--interval", "100ms", "--count", "0")
		rig.Eventually(t, "top has begun", func() bool { return top.Output() != "" })
		const frames = 100
		frame := a.Datagram(t, b.MAC, b.IPv4, strings.Repeat("x", 1000))
		for range frames {
			a.Send(t, frame)
		}
		// Over time, the rates must add up to just what was sent.
		rig.Eventually(t, "top has shown the frames, by port and by path", func() bool {
			var byPort, byPath float64
			for line := range strings.Lines(top.Output()) {
				var sample struct {
					Seconds      float64
					Ports, Paths []struct {
						Name, Host string
						Bits       float64 `json:"sent_bits_per_second"`
					}
				}
				_ = json.Unmarshal([]byte(line), &sample) // the last line may be half written
				if len(sample.Ports) > 0 && sample.Ports[0].Name == a.Path {
					byPort += sample.Ports[0].Bits * sample.Seconds / 8
				}
				for _, p := range sample.Paths {
					byPath += p.Bits * sample.Seconds / 8
				}
			}
			return fmt.Sprintf("%.0f", byPort) == fmt.Sprint(frames*len(frame)) && byPath >= byPort && byPath < 1.2*byPort
		})
		top.Interrupt(t)
		if text := h.Weft(t, "top", "--interval", "100ms"); strings.Contains(text, "\x1b") || strings.Count(text, quiet.Path) != 1 {
			t.Errorf("with no terminal, top has printed %q", text)
		}
	})

	ended := h.Begin(t, "capturing", "capture", a.Path, "-w", "-")
	a.Close()
	rig.Mentions(t, ended.Wait(t, 1), "has left device "+a.Device)
}
