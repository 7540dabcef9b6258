package datapath

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"weft/internal/model"
	"weft/internal/nstest"
)

const guarded model.PortName = "acme/web/a"

// guard puts port a into one group, and programs that.
func (h *host) guard(t testing.TB, g model.SecurityGroup) {
	t.Helper()
	g.Name = "acme/g"
	h.state.View.Groups = map[model.GroupName]model.SecurityGroup{g.Name: g}
	h.change(t, guarded, func(p *model.Port) { p.SecurityGroups = []model.GroupName{g.Name} })
}

func tcpTo(port uint16) []model.Rule {
	return []model.Rule{{Protocol: model.ProtocolTCP, Ports: []model.PortRange{{First: port, Last: port}}}}
}

// segment takes its flags as tcpdump writes them.
func (f family) segment(from, to endpoint, src, dst layers.TCPPort, flags string) []byte {
	has := func(flag byte) bool { return slices.Contains([]byte(flags), flag) }
	return f(from, to, layers.IPProtocolTCP, &layers.TCP{SrcPort: src, DstPort: dst, SYN: has('S'), ACK: has('.'), FIN: has('F'), RST: has('R')})
}

// passes sends a frame between the two guests of acme/web here, and reports whether it arrived.
func (h *host) passes(t testing.TB, frame []byte) bool {
	t.Helper()
	from, to := h.guests["acme/web/a"], h.guests["acme/web/b"]
	if slices.Equal(frame[:6], a.mac[:]) {
		from, to = to, from
	}
	from.send(t, frame)
	return to.poll(t) != nil
}

type step struct {
	what  string
	frame []byte
	want  bool
}

func (h *host) expectSteps(t *testing.T, steps ...step) {
	t.Helper()
	for _, s := range steps {
		if got := h.passes(t, s.frame); got != s.want {
			t.Fatalf("%s: passed is %v, want %v\n%s", s.what, got, s.want, dump(s.frame))
		}
	}
}

func eachFamily(t *testing.T, test func(t *testing.T, f family)) {
	t.Run("IPv4", func(t *testing.T) { test(t, ip4) })
	t.Run("IPv6", func(t *testing.T) { test(t, ip6) })
}

func (f family) is4() bool { return f(a, b, 0)[12] == 0x08 }

func (f family) echo(from, to endpoint, request bool, id uint16) []byte {
	if f.is4() {
		kind := map[bool]uint8{true: layers.ICMPv4TypeEchoRequest, false: layers.ICMPv4TypeEchoReply}[request]
		return f(from, to, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind, 0), Id: id})
	}
	kind := map[bool]uint8{true: layers.ICMPv6TypeEchoRequest, false: layers.ICMPv6TypeEchoReply}[request]
	return icmp6(from, to, kind, &layers.ICMPv6Echo{Identifier: id})
}

// unreachable is an ICMP error that quotes a frame's packet.
func (f family) unreachable(from, to endpoint, about []byte) []byte {
	if f.is4() {
		return f(from, to, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(3, 3)}, gopacket.Payload(about[ethernetLen:]))
	}
	return icmp6(from, to, layers.ICMPv6TypeDestinationUnreachable, gopacket.Payload(slices.Concat(make([]byte, 4), about[ethernetLen:])))
}

// fragments returns the two parts of a UDP datagram.
func (f family) fragments(from, to endpoint, dst layers.UDPPort, id uint16) (first, second []byte) {
	whole := f.udp(from, to, 1000, dst, 24)
	upper := whole[len(whole)-32:]
	part := func(offset uint16, more bool) []byte {
		data := gopacket.Payload(upper[offset*8:][:16])
		if !f.is4() {
			return f(from, to, layers.IPProtocolIPv6Fragment, &layers.IPv6Fragment{NextHeader: layers.IPProtocolUDP, FragmentOffset: offset, MoreFragments: more, Identification: uint32(id)}, data)
		}
		ip := header4(from.ip4, to.ip4, layers.IPProtocolUDP)
		if ip.Id, ip.FragOffset = id, offset; more {
			ip.Flags = layers.IPv4MoreFragments
		}
		return build(from.mac, to.mac, layers.EthernetTypeIPv4, ip, data)
	}
	return part(0, true), part(2, false)
}

func TestGuardedPortGetsWhatIsAllowedAndReplies(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.guard(t, model.SecurityGroup{Ingress: append(tcpTo(80), model.Rule{Protocol: model.ProtocolUDP, Ports: []model.PortRange{{First: 53, Last: 53}}})})
		question := f.udp(a, b, 5000, 9, 8)
		allowed1, allowed2 := f.fragments(b, a, 53, 1)
		denied1, denied2 := f.fragments(b, a, 54, 2)
		h.expectSteps(t,
			step{"a rule's port", f.segment(b, a, 40000, 80, "S"), true},
			step{"another port", f.segment(b, a, 40000, 81, "S"), false},
			step{"an acknowledgement of nothing", f.segment(b, a, 443, 40000, "."), false},
			step{"an answer before its question", f.udp(b, a, 9, 5000, 8), false},
			step{"an error before its packet", f.unreachable(b, a, question), false},
			step{"the question", question, true},
			step{"its answer", f.udp(b, a, 9, 5000, 8), true},
			step{"its error", f.unreachable(b, a, question), true},
			step{"an answer from another port", f.udp(b, a, 10, 5000, 8), false},
			step{"a ping out", f.echo(a, b, true, 7), true},
			step{"its reply", f.echo(b, a, false, 7), true},
			step{"a ping in, with the same id", f.echo(b, a, true, 7), false},
			step{"a connection out", f.segment(a, b, 40001, 22, "S"), true},
			step{"a new one back, between the same ports", f.segment(b, a, 22, 40001, "S"), false},
			step{"the first one's answer", f.segment(b, a, 22, 40001, "S."), true},
			step{"an allowed first fragment", allowed1, true},
			step{"the rest of it", allowed2, true},
			step{"a denied first fragment", denied1, false},
			step{"the rest of that", denied2, false},
		)
		if got := h.drops(t, h.guests[guarded].slot, "security-group").Dropped; got != 8 {
			t.Errorf("%d frames count as security-group, want 8", got)
		}
	})
}

func TestGroupsHoldForOtherHostsAndForBroadcasts(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		h.guard(t, model.SecurityGroup{Ingress: tcpTo(80)})
		guest := h.guests[guarded]
		for _, f := range []family{ip4, ip6} {
			h.expectDrop(t, guest, "security-group", func() { h.uplink.send(t, arriving(there, webVNI, f.segment(c, a, 40000, 81, "S"))) })
			h.uplink.send(t, arriving(there, webVNI, f.segment(c, a, 40000, 80, "S")))
			guest.expect(t, f.segment(c, a, 40000, 80, "S"))
		}
		h.expectDrop(t, guest, "security-group", func() {
			h.uplink.send(t, arriving(there, webVNI, udp4(c, broadcast)))
			h.guests["acme/web/b"].expect(t, udp4(c, broadcast))
		})
		announcement := whoHas(c, c.ip4)
		h.uplink.send(t, arriving(there, webVNI, announcement))
		guest.expect(t, announcement)
	})
}

func TestChangedRuleAppliesToOpenConnections(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.guard(t, model.SecurityGroup{Ingress: append(tcpTo(22), tcpTo(80)...)})
		h.expectSteps(t,
			step{"opening 22", f.segment(b, a, 40000, 22, "S"), true},
			step{"opening 80", f.segment(b, a, 40000, 80, "S"), true},
			step{"opening outward", f.segment(a, b, 40000, 443, "S"), true},
		)
		h.guard(t, model.SecurityGroup{Ingress: tcpTo(80), Egress: tcpTo(53)})
		h.expectSteps(t,
			step{"22, outward", f.segment(a, b, 22, 40000, "."), false},
			step{"22, inward", f.segment(b, a, 40000, 22, "."), false},
			step{"80, outward", f.segment(a, b, 80, 40000, "."), true},
			step{"443, inward", f.segment(b, a, 443, 40000, "."), false},
		)
		h.guard(t, model.SecurityGroup{})
		h.expectSteps(t,
			step{"443, allowed again", f.segment(b, a, 443, 40000, "."), true},
			step{"80, which the guest goes on with", f.segment(a, b, 80, 40000, "."), false},
			step{"one from before the groups", f.segment(a, b, 25, 40000, "."), false},
		)
	})
}

func TestConnectionsOutlastTheAgentAndMoveWithTheirGuest(t *testing.T) {
	var moved []Connection
	answers := []step{{"TCP", family(ip6).segment(b, a, 22, 40000, "S."), true}, {"UDP", family(ip4).udp(b, a, 9, 5000, 8), true}}
	t.Run("old host", func(t *testing.T) {
		h := newHost(t, Options{})
		h.guard(t, model.SecurityGroup{})
		h.expectSteps(t, step{"TCP", family(ip6).segment(a, b, 40000, 22, "S"), true}, step{"UDP", family(ip4).udp(a, b, 5000, 9, 8), true})
		nstest.Check(t, h.Close())
		h.open(t)
		nstest.Check(t, h.connections.Sweep())
		h.sync(t)
		h.expectSteps(t, answers...)

		h.change(t, guarded, func(p *model.Port) { p.Binding.HostID = 2 })
		export := func() []Connection {
			all, err := h.connections.Export(webVNI, a.mac)
			nstest.Check(t, err)
			return all
		}
		nstest.Check(t, h.connections.Sweep())
		if moved = export(); len(moved) != 2 {
			t.Fatalf("the port has left, and has %v here; want both connections", moved)
		}
		nstest.Check(t, h.connections.sweep(Now()+2*keepOrphans))
		if left := export(); left != nil {
			t.Errorf("long afterwards it still has %v", left)
		}
	})
	t.Run("new host", func(t *testing.T) {
		h := newHost(t, Options{})
		h.guard(t, model.SecurityGroup{})
		h.expectSteps(t, step{"before the handover", answers[0].frame, false})
		nstest.Check(t, h.connections.Import(webVNI, a.mac, moved))
		h.expectSteps(t, answers...)
	})
}

func TestPortThatFillsItsQuotaHurtsOnlyItself(t *testing.T) {
	const quota = 50
	h := newHost(t, Options{})
	h.guard(t, model.SecurityGroup{Ingress: []model.Rule{{}}})
	h.change(t, "acme/web/b", func(p *model.Port) { p.SecurityGroups = []model.GroupName{"acme/g"} })
	flooder, neighbour := h.guests[guarded], h.guests["acme/web/b"]
	entry := h.tables.ports.have[uint32(flooder.slot)]
	if entry.ConnectionLimit != model.MaxConnections {
		t.Fatalf("the quota is %d", entry.ConnectionLimit)
	}
	entry.ConnectionLimit = quota
	nstest.Check(t, h.tables.ports.m.Put(uint32(flooder.slot), &entry))
	open := func(w *wire, from endpoint, port layers.UDPPort) {
		t.Helper()
		w.send(t, family(ip4).udp(from, c, 1000, port, 8))
		h.expectTunnelled(t, there, webVNI, family(ip4).udp(from, c, 1000, port, 8))
	}
	fill := func(first layers.UDPPort) {
		t.Helper()
		for i := range layers.UDPPort(quota) {
			open(flooder, a, first+i)
		}
		h.expectDrop(t, flooder, "connection-limit", func() { flooder.send(t, family(ip4).udp(a, c, 1000, first+quota, 8)) })
	}

	nstest.Check(t, h.connections.Sweep())
	fill(1000)
	open(neighbour, b, 1000)
	open(flooder, a, 1000)
	nstest.Check(t, h.connections.sweep(Now()+time.Hour))
	fill(2000)

	// Without an agent, the programs make room themselves.
	nstest.Check(t, each(h.connections.table, func(flow bpfFlow, conn bpfConnection) {
		conn.Expires, conn.Moment = 0, conn.Moment-1
		nstest.Check(t, h.connections.table.Put(&flow, &conn))
	}))
	nstest.Check(t, h.connections.swept.Put(uint32(0), seconds(Now())-3600))
	fill(3000)
}

func TestFloodFromOthersLeavesAPortItsOwnConnections(t *testing.T) {
	const quota = 16
	h := newHost(t, Options{})
	h.guard(t, model.SecurityGroup{Ingress: []model.Rule{{Protocol: model.ProtocolUDP}}, Egress: tcpTo(443)})
	slot := uint32(h.guests[guarded].slot)
	entry := h.tables.ports.have[slot]
	entry.ConnectionLimit = quota
	nstest.Check(t, h.tables.ports.m.Put(slot, &entry))
	for port := range layers.UDPPort(4 * quota) {
		h.expectSteps(t, step{"a question", family(ip4).udp(b, a, 1000+port, 53, 8), true}, step{"its answer", family(ip4).udp(a, b, 53, 1000+port, 8), true})
	}
	h.expectSteps(t, step{"its own connection", family(ip4).segment(a, b, 40000, 443, "S"), true})
}

func TestMembersLinkLocalAddressCountsOnlyOnItsOwnLink(t *testing.T) {
	h := newHost(t, Options{})
	h.connect(t, func(*model.Router) {})
	h.change(t, "acme/db/far", func(p *model.Port) { p.SecurityGroups = []model.GroupName{"acme/g"} })
	h.guard(t, model.SecurityGroup{Ingress: []model.Rule{{Groups: []model.GroupName{"acme/g"}}}})
	h.expectSteps(t, step{"a neighbour that takes it", udp6(b.with(model.LinkLocal(far.mac)), a), false})
	h.uplink.send(t, arriving(there, webVNI, udp6(far.routed(), a)))
	h.guests[guarded].expect(t, udp6(far.routed(), a))
}

func TestConnectionsOutlastALargerTable(t *testing.T) {
	h := newHost(t, Options{})
	h.guard(t, model.SecurityGroup{})
	h.expectSteps(t, step{"before", family(ip4).udp(a, b, 5000, 9, 8), true})
	larger := least
	larger.connections *= 4
	nstest.Check(t, h.load(larger))
	nstest.Check(t, h.dir.Pin(h.objects, lasting...))
	h.expectSteps(t, step{"after the copy", family(ip4).udp(a, b, 5001, 9, 8), true})
	h.sync(t)
	h.expectSteps(t, step{"the first answer", family(ip4).udp(b, a, 9, 5000, 8), true}, step{"the second", family(ip4).udp(b, a, 9, 5001, 8), true})
}

// A packet is what the model knows of one, as port a sees it.
type packet struct {
	inward        bool
	proto         model.Protocol
	remote        netip.Addr
	local, theirs uint16
}

// A plainFirewall is the slow and obvious one.
type plainFirewall struct {
	view  *model.View
	flows map[packet]bool // by their packets outward: whether the far end opened them
}

func (m plainFirewall) allows(p packet) bool {
	var rules []model.Rule
	open := !p.inward
	for _, name := range m.view.Ports[guarded].SecurityGroups {
		g, exists := m.view.Groups[name]
		if p.inward {
			rules = append(rules, g.Ingress...)
		} else {
			rules, open = append(rules, g.Egress...), open && exists && len(g.Egress) == 0
		}
	}
	port := map[bool]uint16{true: p.local, false: p.theirs}[p.inward]
	return open || slices.ContainsFunc(rules, func(r model.Rule) bool {
		near := len(r.Prefixes)+len(r.Groups) == 0 || slices.ContainsFunc(r.Prefixes, func(q netip.Prefix) bool { return q.Contains(p.remote) })
		for _, member := range m.view.Ports {
			shares := slices.ContainsFunc(r.Groups, func(g model.GroupName) bool { return slices.Contains(member.SecurityGroups, g) })
			near = near || shares && member.Name.Network() == guarded.Network() && slices.Contains(member.IPs, p.remote)
		}
		return near && (r.Protocol == model.ProtocolAny || r.Protocol == p.proto) &&
			(r.Ports == nil || slices.ContainsFunc(r.Ports, func(q model.PortRange) bool { return q.First <= port && port <= q.Last }))
	})
}

func (m plainFirewall) passes(p packet) bool {
	flow := p
	flow.inward = false
	inbound, known := m.flows[flow]
	// Each ping is a request, and each TCP segment a SYN. Neither is ever a reply.
	if known && (inbound == p.inward || p.proto != model.ProtocolTCP && p.proto != model.ProtocolICMP) {
		p.inward = inbound
		return m.allows(p)
	}
	if m.allows(p) {
		m.flows[flow] = p.inward
	}
	return m.allows(p)
}

func (p packet) frame() []byte {
	f, from, to, src, dst := family(ip6), a, b.with(p.remote), p.local, p.theirs
	if p.remote.Is4() {
		f = ip4
	}
	if p.inward {
		from, to, src, dst = to, from, dst, src
	}
	switch p.proto {
	case model.ProtocolTCP:
		return f.segment(from, to, layers.TCPPort(src), layers.TCPPort(dst), "S")
	case model.ProtocolUDP:
		return f.udp(from, to, layers.UDPPort(src), layers.UDPPort(dst), 8)
	case model.ProtocolICMP:
		return f.echo(from, to, true, 1)
	default:
		return f(from, to, layers.IPProtocol(p.proto), gopacket.Payload{byte(src >> 8), byte(src), byte(dst >> 8), byte(dst), 7: 0})
	}
}

func TestFirewallAgreesWithAPlainModel(t *testing.T) {
	const gre = 47
	h := newHost(t, Options{})
	h.change(t, "acme/web/b", func(p *model.Port) { p.SourceCheck = model.SourceCheckOff }) // it plays every far end
	var (
		names     = rapid.SampledFrom([]model.GroupName{"acme/g0", "acme/g1", "acme/g2"})
		protocols = []model.Protocol{model.ProtocolTCP, model.ProtocolUDP, model.ProtocolSCTP, model.ProtocolICMP, gre}
		ports     = rapid.OneOf(rapid.Uint16Range(1020, 1030), rapid.SampledFrom([]uint16{0, 1, 255, 256, 32767, 32768, 65534, 65535}))
		addresses = rapid.SampledFrom([]netip.Addr{
			b.ip4, c.ip4, d.ip4, addr("10.0.1.200"), addr("10.200.0.1"), addr("198.51.100.1"),
			b.ip6, c.ip6, d.ip6, addr("fd00:1::200"), addr("2001:db8::1"), addr("::10.0.1.12"),
		})
	)
	rules := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) model.Rule {
		r := model.Rule{Protocol: rapid.SampledFrom(append(protocols, model.ProtocolAny)).Draw(t, "protocol"), Groups: rapid.SliceOfN(names, 0, 1).Draw(t, "groups")}
		for _, a := range rapid.SliceOfN(addresses, 0, 2).Draw(t, "addresses") {
			r.Prefixes = append(r.Prefixes, netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked())
		}
		for i := rapid.IntRange(0, 2).Draw(t, "ranges"); i > 0 && r.Protocol.HasPorts(); i-- {
			x, y := ports.Draw(t, "port"), ports.Draw(t, "port")
			r.Ports = append(r.Ports, model.PortRange{First: min(x, y), Last: max(x, y)})
		}
		return r
	}), 0, 5)
	packets := rapid.Custom(func(t *rapid.T) packet {
		p := packet{proto: rapid.SampledFrom(protocols).Draw(t, "protocol"), remote: addresses.Draw(t, "remote")}
		if p.proto.HasPorts() {
			p.local, p.theirs = ports.Draw(t, "local"), ports.Draw(t, "theirs")
		}
		return p
	})

	verdicts := map[bool]int{}
	rapid.Check(t, func(r *rapid.T) {
		view := h.state.View
		nstest.Check(t, each(h.connections.table, func(flow bpfFlow, _ bpfConnection) { nstest.Check(t, remove(h.connections.table, flow)) }))
		plain, flows := plainFirewall{view, map[packet]bool{}}, rapid.SliceOfN(packets, 1, 12).Draw(r, "flows")
		for range 3 {
			view.Groups = map[model.GroupName]model.SecurityGroup{}
			for _, name := range rapid.SliceOfN(names, 2, 6).Draw(r, "existing") {
				view.Groups[name] = model.SecurityGroup{Name: name, Ingress: rules.Draw(r, "ingress"), Egress: rules.Draw(r, "egress")}
			}
			least := 1
			for _, name := range []model.PortName{guarded, "acme/web/c", "acme/web/d", "acme/plain/c"} {
				p := view.Ports[name]
				p.SecurityGroups = rapid.SliceOfNDistinct(names, least, 2, rapid.ID).Draw(r, fmt.Sprint("groups of ", name))
				view.Ports[name], least = p, 0
			}
			h.sync(t)
			for range 20 {
				p := rapid.SampledFrom(flows).Draw(r, "packet")
				p.inward = rapid.Bool().Draw(r, "inward")
				got, want := h.passes(t, p.frame()), plain.passes(p)
				if verdicts[want]++; got != want {
					r.Fatalf("%+v: passed is %v, want %v", p, got, want)
				}
			}
		}
	})
	if least := (verdicts[true] + verdicts[false]) / 10; verdicts[true] < least || verdicts[false] < least {
		t.Errorf("the verdicts are too one-sided to prove much: %v", verdicts)
	}
}
