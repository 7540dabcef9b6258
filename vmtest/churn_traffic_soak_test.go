//go:build soak

package vmtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// churnMark comes before the sender's tenant, in each datagram.
const churnMark = "sent by "

// churnTraffic has guests send to all addresses that are or may be in use, and holds what they get to their own tenant.
type churnTraffic struct {
	t         *testing.T
	stop      func()
	delivered atomic.Int64

	mu   sync.Mutex
	taps []*rig.TAP
}

func startChurnTraffic(t *testing.T, seed uint64) *churnTraffic {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	c := &churnTraffic{t: t, stop: func() { cancel(); running.Wait() }}
	running.Go(func() {
		for rng := rand.New(rand.NewPCG(seed, 0)); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			c.round(rng)
		}
	})
	t.Cleanup(c.stop)
	return c
}

func tenantOf(tap *rig.TAP) string { return string(model.PortName(tap.Path).Network().Tenant()) }

func (c *churnTraffic) round(rng *rand.Rand) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, tap := range c.taps {
		if c.t.Context().Err() != nil { // the devices are about to go
			return
		}
		subnet, number := byte(1+rng.IntN(2)), byte(10+rng.IntN(9))
		to := rig.Port{MAC: encap.MAC{0x52, 0x54, 0, 0, subnet, 0x10 + number - 10}, IPv4: netip.AddrFrom4([4]byte{10, 0, subnet, number})}
		if rng.IntN(20) == 0 {
			to = rig.Everyone
		}
		frame := append(make([]byte, binary.Size(rig.VnetHeader{})), c.datagram(tap, to, rig.DiscardPort, "")...)
		_, _ = unix.Write(tap.FD, frame) // a device that has lost its port is down
		c.receive(tap)
	}
}

func (c *churnTraffic) datagram(from *rig.TAP, to rig.Port, port int, text string) rig.Frame {
	if to.MAC != rig.Everyone.MAC && !from.Addresses[0].Contains(to.IPv4) {
		to.MAC = model.GatewayMAC
	}
	return from.Packet(c.t, to.MAC, to.IPv4, layers.IPProtocolUDP,
		&layers.UDP{SrcPort: rig.DiscardPort, DstPort: layers.UDPPort(port)}, gopacket.Payload(churnMark+tenantOf(from)+text))
}

func (c *churnTraffic) receive(tap *rig.TAP) []rig.Frame {
	frames := tap.Drain(c.t)
	for _, f := range frames {
		if _, sender, marked := bytes.Cut(f, []byte(churnMark)); marked && !bytes.HasPrefix(sender, []byte(tenantOf(tap))) {
			c.t.Errorf("%s got another tenant's frame:\n%s", tap.Path, f)
		} else if marked {
			c.delivered.Add(1)
		}
	}
	return frames
}

// replace removes a guest's old device, and has its new one take part. Either may be nil.
func (c *churnTraffic) replace(old, next *rig.TAP) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old != nil {
		c.receive(old)
		c.taps = slices.DeleteFunc(c.taps, func(tap *rig.TAP) bool { return tap == old })
		old.Close()
	}
	if next != nil {
		c.taps = append(c.taps, next)
	}
}

// expectReach waits until a datagram to an open port arrives. None to the closed ones, which go first, may have.
func (c *churnTraffic) expectReach(from, to *rig.TAP, open int, closed ...int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	text := fmt.Sprint(" as ", rand.Int())
	rig.Eventually(c.t, from.Path+" reaches "+to.Path, func() (arrived bool) {
		for _, port := range closed {
			from.Send(c.t, c.datagram(from, to.Port, port, " in vain"))
		}
		from.Send(c.t, c.datagram(from, to.Port, open, text))
		for _, f := range c.receive(to) {
			if arrived = arrived || bytes.Contains(f, []byte(text)); bytes.Contains(f, []byte(" in vain")) {
				c.t.Errorf("%s was reached on a closed port:\n%s", to.Path, f)
			}
		}
		return arrived
	})
}
