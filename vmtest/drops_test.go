package vmtest

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

const droppingTenant = `
public-pools:
  dmz: {subnets: 203.0.113.0/24}
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {ips: [10.0.1.10, "fd00:1::10"]}
          far: {ips: [10.0.1.11, "fd00:1::11"]}
          guarded: {ips: 10.0.1.12, public-ips: 203.0.113.10, security-groups: https}
          limited: {rate-limit: {out: 64kbit}}
          noisy: {}
          moved: {}
      lonely:
        subnets: 10.0.2.0/24
        ports: {a: {}}
      plain:
        broadcast-limit: 1
        ports: {a: {}, far: {}}
    routers:
      main: {networks: web, outside: nat, nat-limit: 1}
    security-groups:
      https:
        ingress: {protocol: tcp, dst-ports: 443}
`

// dropReasons reads the reasons from the programs themselves.
func dropReasons(t *testing.T) (reasons []string) {
	spec, err := btf.LoadSpec("../nla/internal/datapath/bpf_bpfel.o")
	rig.Check(t, err)
	var enum *btf.Enum
	rig.Check(t, spec.TypeByName("drop_reason", &enum))
	for _, v := range enum.Values[1:] { // the first is for no drop
		reasons = append(reasons, strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(v.Name, "DROP_")), "_", "-"))
	}
	return reasons
}

// A dropCase causes a drop with real frames, and has the arguments that trace it.
type dropCase struct {
	port  string // whose drop it is; empty for the uplink's
	cause func()
	trace string
}

type dropEvent struct {
	Port, Reason string
	Packets      int
	Frame        *struct {
		FromIP     string `json:"from_ip"`
		ToPort     int    `json:"to_port"`
		TunnelFrom string `json:"tunnel_from"`
	}
}

// followed returns the events of one port and reason that a follower has printed.
func followed(follower *rig.Running, port, reason string) (events []dropEvent) {
	for line := range strings.Lines(follower.Output()) {
		var e dropEvent
		if json.Unmarshal([]byte(line), &e) == nil && e.Port == port && e.Reason == reason { // the last line may be half written
			events = append(events, e)
		}
	}
	return events
}

func TestEveryDropIsNamedByTraceAndByDrops(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Mode: model.ModePortLand, Topology: "leaf-spine:1x2", Wire: true})
	c.Apply(t, droppingTenant)
	h := c.Hosts[0]
	cases := dropCases(t, c)
	follower := h.Begin(t, "following", "drops", "--follow", "-o", "json")
	const last = "agent-down" // which ends the follower
	for _, reason := range append(slices.DeleteFunc(dropReasons(t), func(r string) bool { return r == last }), last) {
		drop, ok := cases[reason]
		if !ok {
			t.Fatalf("no case causes a drop as %s", reason)
		}
		if reason == last {
			testFollowerMissesNoDrop(t, h, follower, cases)
		}
		before := h.Drops(t, drop.port, reason)
		drop.cause()
		rig.Eventually(t, "weft drops names "+reason, func() bool { return h.Drops(t, drop.port, reason) > before })
		rig.Eventually(t, "weft trace names "+reason, func() bool {
			trace := h.Trace(t, strings.Fields(drop.trace)...)
			named := trace.Verdict == "dropped" && trace.Reason == reason && strings.Contains(trace.Text, "("+reason+")")
			if !named && reason != "rate-limit" {
				t.Fatalf("for %s, weft trace %s found %+v", reason, drop.trace, trace)
			} else if !named {
				drop.cause() // the queue has had time to drain
			}
			return named
		})
	}
	rig.Mentions(t, follower.Wait(t, 1), "the agent has stopped")
}

func TestDropsOfAPhysicalSegmentBearItsNetworksName(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	h := c.Hosts[0]
	h.Sh(t, "ip link add vlan30 up type veth peer name segment; ip link set segment up")
	c.Apply(t, physicalTenant)
	follower := h.Begin(t, "following", "drops", "--follow", "-o", "json")
	machine := rig.Port{MAC: encap.MAC{2, 0, 0, 0, 0, 0xc8}, IPv4: applianceIPs[0]}
	frame := machine.Datagram(t, model.GatewayMAC, netip.MustParseAddr("198.51.100.7"), "hello")
	rig.Eventually(t, "weft drops names the network, and so does its follower", func() bool {
		h.Emit(t, h.Link(t, "segment").Index, frame)
		return h.Drops(t, "acme/lan", "no-route") > 0 && len(followed(follower, "acme/lan", "no-route")) > 0
	})
	rig.Mentions(t, h.Weft(t, "trace", "acme/lan", "--frame", hex.EncodeToString(frame), "-o", "json"), `"no-route"`, `"acme/lan"`)
}

func testFollowerMissesNoDrop(t *testing.T, h *rig.Host, follower *rig.Running, cases map[string]dropCase) {
	for reason, drop := range cases {
		rig.Eventually(t, "the follower names "+reason, func() bool { return reason == "agent-down" || len(followed(follower, drop.port, reason)) > 0 })
	}
	if e := followed(follower, "acme/web/guarded", "security-group")[0]; e.Frame == nil || e.Frame.FromIP != "10.0.1.10" || e.Frame.ToPort != rig.DiscardPort {
		t.Errorf("the follower was told %+v", e.Frame)
	}
	if e := followed(follower, "", "unknown-host")[0]; e.Frame == nil || e.Frame.TunnelFrom != "192.0.2.99" || e.Frame.FromIP != "10.0.1.11" {
		t.Errorf("of a tunnel's packet, the follower was told %+v", e.Frame)
	}
	const flood = 3000
	spoof := cases["source-ip"]
	for range flood {
		spoof.cause()
	}
	h.ExpectDrops(t, spoof.port, "source-ip", 1+flood) // and the trace is not among them
	rig.Eventually(t, "the follower has accounted for each drop of a flood", func() bool {
		events, sum := followed(follower, spoof.port, "source-ip"), 0
		for _, e := range events {
			sum += e.Packets
		}
		if len(events) > flood/10 {
			t.Fatalf("the follower has printed %d lines for a flood", len(events))
		}
		return sum == 1+flood
	})
}

func dropCases(t *testing.T, c *rig.Cluster) map[string]dropCase {
	h, other := c.Hosts[0], c.Hosts[1]
	a, guarded, limited, noisy := h.TAP(t, "acme/web/a"), h.TAP(t, "acme/web/guarded"), h.TAP(t, "acme/web/limited"), h.TAP(t, "acme/web/noisy")
	lonely, plain, moved := h.TAP(t, "acme/lonely/a"), h.TAP(t, "acme/plain/a"), h.TAP(t, "acme/web/moved")
	far, plainFar := other.TAP(t, "acme/web/far"), other.TAP(t, "acme/plain/far")
	other.Attach(t, moved.Path, other.UnattachedTAP(t, moved.Port).Device, "--move")
	c.Settle(t)

	ip, gateway := netip.MustParseAddr, model.GatewayMAC
	stranger, world := encap.MAC{2, 0, 0, 0, 0, 0x99}, ip("198.51.100.7")
	// by sends frames from a guest, and traces the last of them whole unless it has arguments for that.
	by := func(from *rig.TAP, args string, frames ...rig.Frame) dropCase {
		if args == "" {
			args = "--frame " + hex.EncodeToString(frames[len(frames)-1])
		}
		return dropCase{from.Path, func() {
			for _, f := range frames {
				from.Send(t, f)
			}
		}, from.Path + " " + args}
	}
	at := func(port *rig.TAP, drop dropCase) dropCase { return dropCase{port.Path, drop.cause, drop.trace} }
	// A budget fills faster than a command starts.
	held := func(from *rig.TAP, reason string, drop dropCase) dropCase {
		return dropCase{drop.port, func() {
			rig.Eventually(t, "the budget is spent", func() bool { drop.cause(); return h.Drops(t, from.Path, reason) > 0 })
			h.HoldBudgets(t, from.Device)
		}, drop.trace}
	}
	uplink := h.Link(t, lab.NIC)
	arriving := func(frame rig.Frame) dropCase {
		return dropCase{"", func() { c.Node(t, "leaf1").Emit(t, uplink.ParentIndex, frame) }, "fabric --frame " + hex.EncodeToString(frame)}
	}
	networks, err := lab.Query[[]struct{ VNI uint32 }](rig.Context(t), c.Server.Node, "get", "networks", "acme/web")
	rig.Check(t, err)
	tunnelled := func(from netip.Addr, tos uint8, inner rig.Frame) dropCase {
		return arriving(far.Frame(t, encap.MAC(uplink.HardwareAddr), layers.EthernetTypeIPv4,
			&layers.IPv4{Version: 4, TTL: 64, TOS: tos, Protocol: layers.IPProtocolUDP, SrcIP: from.AsSlice(), DstIP: h.Address.AsSlice()},
			&layers.UDP{SrcPort: 40000, DstPort: encap.DefaultPort}, &layers.VXLAN{ValidIDFlag: true, VNI: networks[0].VNI}, gopacket.Payload(inner)))
	}
	syn := func(from rig.Port, to encap.MAC, dst netip.Addr, port layers.TCPPort, size int) rig.Frame {
		return from.Packet(t, to, dst, layers.IPProtocolTCP, &layers.TCP{SrcPort: 40000, DstPort: port, SYN: size == 0, ACK: size > 0}, gopacket.Payload(make([]byte, size)))
	}
	unreachable := func(from rig.Port, dst netip.Addr, quote []byte) rig.Frame {
		return from.Packet(t, gateway, dst, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(3, 3)}, gopacket.Payload(quote))
	}
	hello, back := a.Datagram(t, far.MAC, far.IPv4, "hello"), far.Datagram(t, a.MAC, a.IPv4, "hello")

	awaitOwnWay(t, c, other, far, a)
	seen := h.Capture(t, lab.NIC, lab.In)
	far.Send(t, back)
	unnumbered := slices.Clone(seen.Expect(t, "the rewritten frame", func(f rig.Frame) bool { return bytes.Equal(f[12:], back[12:]) }))
	unnumbered[10] ^= 0x10 // in the number of its source
	var crowd []rig.Frame
	for i := range 257 {
		crowd = append(crowd, plain.WithMAC(encap.MAC{2, 0, 0, 1, byte(i >> 8), byte(i)}).Frame(t, plainFar.MAC, 0x88b5))
	}
	expiring := a.Datagram(t, gateway, far.IPv4, "last")
	expiring[14+8] = 1
	quoteless := unreachable(a.WithIP(world), ip("203.0.113.10"), nil)[:14+20+8]

	return map[string]dropCase{
		"not-bound":  by(moved, "10.0.1.10", moved.Datagram(t, a.MAC, a.IPv4, "hello")),
		"malformed":  by(a, "", hello[:14+20+4]),
		"source-mac": by(a, "10.0.1.11 --from-mac "+stranger.String(), a.WithMAC(stranger).Datagram(t, far.MAC, far.IPv4, "hello")),
		"source-ip":  by(a, "fd00:1::11 --from-ip fd00:1::99", a.WithIP(ip("fd00:1::99")).Datagram(t, far.MAC, far.IPv6, "hello")),
		"arp-sender": by(a, "10.0.1.11 --proto arp --from-ip 10.0.1.12", a.WithIP(guarded.IPv4).WhoHas(t, far.IPv4)),
		"nd-sender": by(a, "", a.ICMPv6(t, rig.Everyone, layers.ICMPv6TypeNeighborAdvertisement,
			&layers.ICMPv6NeighborAdvertisement{TargetAddress: far.IPv6.AsSlice()})),
		"router-advertisement": by(a, "", a.ICMPv6(t, rig.Everyone, layers.ICMPv6TypeRouterAdvertisement, &layers.ICMPv6RouterAdvertisement{})),
		"dhcp-answer":          by(a, "10.0.1.11 --proto udp --port 68", a.Packet(t, far.MAC, far.IPv4, layers.IPProtocolUDP, &layers.UDP{SrcPort: 67, DstPort: 68})),
		"vlan-tag":             by(a, "10.0.1.11 --vlan 7", rig.Tagged(hello, layers.EthernetTypeDot1Q, 7)),
		"ethertype":            by(a, "", a.Frame(t, far.MAC, 0x88b5)),
		"mac-limit":            by(plain, fmt.Sprint("10.9.9.2 --from-ip 10.9.9.1 --from-mac ", stranger, " --to-mac ", plainFar.MAC), crowd...),
		"too-big":              by(a, "10.0.1.11 --size 9000", syn(a.Port, far.MAC, far.IPv4, 80, 9000-40)),
		"broadcast-limit": held(plain, "broadcast-limit",
			by(plain, "255.255.255.255 --from-ip 10.9.9.1", slices.Repeat([]rig.Frame{plain.Frame(t, rig.Everyone.MAC, 0x88b5)}, 100)...)),
		"slow-path-limit": held(noisy, "slow-path-limit",
			by(noisy, "10.0.1.1 --proto udp --port 9", slices.Repeat([]rig.Frame{noisy.Datagram(t, gateway, ip("10.0.1.1"), "hello")}, 2000)...)),
		"agent-down": {a.Path, func() {
			h.Agent.Kill(t)
			a.Send(t, a.WhoHas(t, ip("10.0.1.99")))
			h.Agent.Start(t)
			c.WaitHealthy(t)
		}, a.Path + " 10.0.1.99 --without-agent"},
		"unknown-address":     by(a, "fd00:1::99", a.WhoHas(t, ip("fd00:1::99"))),
		"unknown-destination": by(a, "10.0.1.11 --to-mac "+stranger.String(), a.Datagram(t, stranger, far.IPv4, "hello")),
		"sent-to-self":        by(a, "10.0.1.10", a.Datagram(t, a.MAC, a.IPv4, "hello")),
		"unknown-host":        tunnelled(ip("192.0.2.99"), 0, back),
		"unknown-source":      arriving(unnumbered),
		"not-here":            tunnelled(other.Address, 0, far.Datagram(t, stranger, a.IPv4, "hello")),
		"congestion":          tunnelled(other.Address, 3, back),
		"from-host":           {a.Path, func() { h.Emit(t, h.Link(t, a.Device).Index, back) }, a.Path + " 10.0.1.10 --from-host"},
		// The address in an error's quote can't be translated if the quote is missing.
		"kernel-refused":   {guarded.Path, func() { h.Emit(t, h.Link(t, "weft-out").Index, quoteless) }, "outside --frame " + hex.EncodeToString(quoteless)},
		"security-group":   at(guarded, by(a, "10.0.1.12 --proto udp --port 9", a.Datagram(t, guarded.MAC, guarded.IPv4, "hello"))),
		"connection-limit": by(a, "198.51.100.7 --port 2", syn(a.Port, gateway, world, 1, 0), syn(a.Port, gateway, world, 2, 0)),
		"no-connection":    by(a, "", unreachable(a.Port, world, a.WithIP(world).Datagram(t, a.MAC, a.IPv4, "never sent")[14:])),
		"no-route":         by(lonely, "198.51.100.7", lonely.Datagram(t, gateway, world, "hello")),
		"ttl-exceeded":     by(a, "10.0.1.11 --ttl 1 --to-mac "+gateway.String(), expiring),
		"forbidden":        by(a, other.Address.String(), a.Datagram(t, gateway, other.Address, "hello")),
		"no-listener":      by(a, "239.1.1.1 --proto udp", a.Datagram(t, encap.MAC{1, 0, 0x5e, 1, 1, 1}, ip("239.1.1.1"), "hello")),
		"rate-limit": {limited.Path, func() {
			// Once one of the long ones has left, the queue stands still for seconds.
			segments := rig.VnetHeader{Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, GSOType: unix.VIRTIO_NET_HDR_GSO_TCPV4, HeaderLen: 54, GSOSize: 1000, CsumStart: 34, CsumOffset: 16}
			for range 3 {
				limited.SendOffloaded(t, segments, syn(limited.Port, far.MAC, far.IPv4, 80, 60000))
			}
			for range 200 {
				limited.Send(t, syn(limited.Port, far.MAC, far.IPv4, 80, 1000))
			}
		}, limited.Path + " 10.0.1.11 --size 1400"},
	}
}
