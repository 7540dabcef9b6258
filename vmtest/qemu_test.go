package vmtest

import (
	"fmt"
	"net/netip"
	"testing"

	"weft/vmtest/internal/rig"
)

func TestQEMUGuestsTalkUnseenByTheirTwins(t *testing.T) {
	const stream, size = "weft/vmtest/internal/stream", 100_000_000
	c := rig.New(t, rig.Options{Wire: true})
	c.Apply(t, twins)
	twinA, twinB := c.Hosts[0].TAP(t, "globex/web/a"), c.Hosts[1].TAP(t, "globex/web/b")
	a, b := c.Hosts[0].VM(t, "acme/web/a", stream), c.Hosts[1].VM(t, "acme/web/b", stream)

	for _, way := range []struct {
		from, to *rig.VM
		ip       netip.Addr
	}{{a, b, b.IPv4}, {b, a, a.IPv6}} {
		way.to.Sh(t, "(stream receive 5001 >/tmp/partial 2>&1; mv /tmp/partial /tmp/received) >/dev/null 2>&1 &")
		sent := way.from.Sh(t, fmt.Sprintf("stream send '%s' %d", netip.AddrPortFrom(way.ip, 5001), size))
		received := way.to.Sh(t, "until [ -e /tmp/received ]; do sleep 0.1; done; cat /tmp/received")
		rig.Mentions(t, sent, fmt.Sprint(size, " bytes"))
		if received != sent {
			t.Errorf("%s was sent %s and received %s", way.ip, sent, received)
		}
	}

	expectOnlyEachOther(t, twinA, twinB)
}
