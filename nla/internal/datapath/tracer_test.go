package datapath

import (
	"fmt"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"weft/internal/model"
	"weft/internal/nstest"
)

// try follows a trial through this host's programs, and returns all that they find.
func (h *host) try(t testing.TB, trial Trial) (all []Finding) {
	t.Helper()
	findings, err := h.Tracer().Run(trial)
	nstest.Check(t, err)
	for _, f := range findings {
		if passed, ok := f.(Passed); ok {
			all = append(all, h.try(t, passed.Trial)...)
		} else {
			all = append(all, f)
		}
	}
	return all
}

func only[F Finding](findings []Finding) (some []F) {
	for _, f := range findings {
		if f, ok := f.(F); ok {
			some = append(some, f)
		}
	}
	return some
}

// The verifier proves it of every path through the programs.
func TestTracingCanChangeNothing(t *testing.T) {
	nstest.Enter(t)
	running, err := loadBpf()
	nstest.Check(t, err)
	spec, err := loadTracing()
	nstest.Check(t, err)
	delete(spec.Programs, tracingProgFromAgent) // the agent's own frames are not traced
	// It takes a global function to write to whatever it is given, even as const.
	given := []string{bpfMapPorts, bpfMapRoutes, bpfMapTreePath}
	for name, m := range spec.Maps {
		if running.Maps[name] != nil && m.Type != ebpf.RingBuf && !slices.Contains(given, name) {
			m.Flags |= unix.BPF_F_RDONLY_PROG
		}
	}
	// These act on the frame, on the tables or on the tracer's own ring, or only read.
	harmless := []asm.BuiltinFunc{
		asm.FnMapLookupElem, asm.FnMapUpdateElem, asm.FnMapDeleteElem, asm.FnForEachMapElem, asm.FnLoop, asm.FnTailCall,
		asm.FnRingbufReserve, asm.FnRingbufSubmit, asm.FnKtimeGetNs, asm.FnKtimeGetCoarseNs, asm.FnJiffies64, asm.FnGetPrandomU32,
		asm.FnCsumDiff, asm.FnL3CsumReplace, asm.FnL4CsumReplace,
	}
	for name, p := range spec.Programs {
		for _, ins := range p.Instructions {
			helper := asm.BuiltinFunc(ins.Constant)
			if ins.IsBuiltinCall() && !slices.Contains(harmless, helper) && (!strings.HasPrefix(helper.String(), "FnSkb") || helper == asm.FnSkbOutput) {
				t.Errorf("%s calls %s: replace that in tracing.c, or list it here if it is harmless", name, helper)
			}
			if m := running.Maps[ins.Reference()]; m != nil && m.Type == ebpf.RingBuf {
				t.Errorf("%s writes to the ring %s", name, m.Name)
			}
		}
	}
	loaded, err := ebpf.NewCollection(spec)
	if err != nil {
		t.Fatalf("if a program writes to a table, list that in tracing.c as WRITTEN: %v", err)
	}
	loaded.Close()
}

// snapshot returns every entry of every table, and how much each ring holds.
func (h *host) snapshot(t *testing.T) map[string]string {
	t.Helper()
	all := map[string]string{"rings": fmt.Sprint(h.notices.AvailableBytes(), h.reports.ring.AvailableBytes())}
	for name, m := range h.objects.Maps {
		var key []byte
		var err error
		for m.Type() != ebpf.RingBuf {
			if key == nil {
				key, err = m.NextKeyBytes(nil)
			} else {
				key, err = m.NextKeyBytes(key)
			}
			if nstest.Check(t, err); key == nil {
				break
			}
			value, err := m.LookupBytes(key)
			nstest.Check(t, err)
			all[fmt.Sprintf("%s %x", name, key)] = string(value)
		}
	}
	return all
}

func TestTrialIsLikeTheRealFrameButLeavesNoMark(t *testing.T) {
	h := newHost(t, Options{})
	h.guard(t, model.SecurityGroup{Ingress: tcpTo(80)})
	h.change(t, "globex/web/a", func(p *model.Port) { p.RateLimit.Out = 1e9 })
	nstest.Check(t, h.DropReports().Start())
	web, twin, plain := h.guests[guarded], h.guests["globex/web/a"], h.guests["acme/plain/a"]
	first, _ := family(ip4).fragments(a, c, 53, 1)
	frames := []struct {
		what  string
		from  *wire
		frame []byte
		exits int
	}{
		{"a new connection", web, family(ip4).segment(a, b, 40000, 22, "S"), 1},
		{"one to another host", web, udp6(a, c), 1},
		{"a fragment", web, first, 1},
		{"a question", web, whoHas(a, b.ip4), 1},
		{"a broadcast", web, udp4(a, broadcast), 3},
		{"a false source", web, udp4(a.with(b.ip4), c), 0},
		{"a miss", web, udp4(a, stranger), 0},
		{"a limited rate", twin, udp4(a, c), 1},
		{"a further MAC", plain, exotic(stranger, b), 1},
		{"a tagged frame", plain, tagged(udp4(a, c), layers.EthernetTypeDot1Q, 7), 1},
		{"an arrival", h.uplink, arriving(there, webVNI, family(ip6).segment(c, a, 40000, 80, "S")), 1},
		{"a tagged arrival", h.uplink, arriving(there, plainVNI, tagged(exotic(c, b), layers.EthernetTypeDot1Q, 7)), 1},
		{"a denied arrival", h.uplink, arriving(there, webVNI, udp4(c, a)), 0},
	}

	before := h.snapshot(t)
	found := make([][]Finding, len(frames))
	for i, f := range frames {
		trial := FromGuest(f.from.slot, f.frame)
		if f.from == h.uplink {
			trial = FromFabric(f.frame, false)
		}
		found[i] = h.try(t, trial)
	}
	after := h.snapshot(t)
	for entry := range maps.Keys(after) {
		if value, ok := before[entry]; !ok || value != after[entry] {
			t.Errorf("the trials have changed %s", entry)
		}
	}
	if h.expectSilence(t); len(after) != len(before) || len(h.slow.Frames()) > 0 {
		t.Error("the trials have removed an entry, or reached the agent")
	}

	wires := map[Slot]*wire{}
	for _, w := range h.guests {
		wires[w.slot] = w
	}
	for i, f := range frames {
		delivered, sent := only[Delivered](found[i]), only[Sent](found[i])
		if len(delivered)+len(sent) != f.exits {
			t.Fatalf("%s: the trial has found %+v, want %d frames to come out", f.what, found[i], f.exits)
		}
		f.from.send(t, f.frame)
		for _, d := range delivered {
			wires[d.To].expect(t, d.Frame)
		}
		for _, s := range sent {
			h.uplink.expect(t, s.Frame)
		}
		for _, asked := range only[Asked](found[i]) {
			h.expectAtAgent(t, asked.Frame)
		}
		for _, d := range only[Dropped](found[i]) {
			eventually(t, f.what+" is dropped", func() bool { return h.drops(t, d.Slot, d.Reason).Dropped == 1 })
		}
		h.expectSilence(t)
	}

	// Now there is a connection to find.
	answer := h.try(t, FromGuest(h.guests["acme/web/b"].slot, family(ip4).segment(b, a, 22, 40000, "S.")))
	if !slices.Equal(only[Excused](answer), []Excused{{web.slot, OwnConnection}}) || len(only[Delivered](answer)) != 1 {
		t.Errorf("of an answer, the trial has found %+v", answer)
	}
}

func TestRuleIsNamedJustWhenTheProgramsAllow(t *testing.T) {
	h := newHost(t, Options{})
	h.change(t, "acme/web/c", func(p *model.Port) { p.SecurityGroups = []model.GroupName{"acme/others"} })
	port := rapid.Uint16Range(1, 6)
	rule := rapid.Custom(func(t *rapid.T) (r model.Rule) {
		r.Protocol = rapid.SampledFrom([]model.Protocol{model.ProtocolAny, model.ProtocolICMP, model.ProtocolTCP, model.ProtocolUDP}).Draw(t, "protocol")
		if first := port.Draw(t, "first"); r.Protocol.HasPorts() && first > 1 {
			r.Ports = []model.PortRange{{First: first, Last: first + port.Draw(t, "more")/3}}
		}
		switch far := rapid.SampledFrom([]string{"", "group", "10.0.1.12/31", "10.0.1.13/32", "::/0", "fd00:1::13/128"}).Draw(t, "far"); far {
		case "":
		case "group":
			r.Groups = []model.GroupName{"acme/others"}
		default:
			r.Prefixes = []netip.Prefix{netip.MustParsePrefix(far)}
		}
		return r
	})
	rapid.Check(t, func(rt *rapid.T) {
		rules := rapid.SliceOfN(rule, 0, 4).Draw(rt, "rules")
		h.guard(t, model.SecurityGroup{Ingress: rules})
		f, from, to := rapid.SampledFrom([]family{ip4, ip6}).Draw(rt, "family"), rapid.SampledFrom([]endpoint{c, d}).Draw(rt, "from"), port.Draw(rt, "to")
		frames := [][]byte{f.echo(from, a, true, 1), f.udp(from, a, 9, layers.UDPPort(to), 0), f.segment(from, a, 9, layers.TCPPort(to), "S")}
		findings := h.try(t, FromFabric(arriving(there, webVNI, rapid.SampledFrom(frames).Draw(rt, "frame")), false))
		ruled := only[Ruled](findings)
		if len(ruled) != 1 || ruled[0].Direction != model.Ingress || ruled[0].Allowed != (len(only[Delivered](findings)) == 1) {
			rt.Fatalf("the trial has found %+v", findings)
		}
		if _, i, named := h.state.RuleFor(h.state.View.Ports[guarded], ruled[0].Question); named != ruled[0].Allowed {
			rt.Fatalf("for %+v, rule %d is named: %v", ruled[0], i, named)
		}
	})
}

// An operator may give any frame, and the agent must outlive its trace.
func FuzzTrial(f *testing.F) {
	h := numbered(f) // there takes rewritten frames, and yonder, tunnelled ones
	h.change(f, "globex/web/a", func(p *model.Port) { p.RateLimit.Out = 1e9 })
	h.probeAt(f, 7)
	ns, err := netns.Get()
	nstest.Check(f, err)
	f.Cleanup(func() { nstest.Check(f, ns.Close()) })
	for _, to := range []endpoint{b, c, d, far.routed(), broadcast} {
		for _, frame := range everyEthernet(a, to) {
			f.Add(frame)
		}
	}
	f.Add(whoHas(a, c.ip4))
	f.Add(arriving(there, webVNI, udp4(c, a)))
	f.Add(arriving(there, plainVNI, exotic(c, broadcast)[:ethernetLen]))
	f.Add(under(udp4(c, a), location(1, 2, 12), location(1, 1, 10)))

	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) < ethernetLen {
			return
		}
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		nstest.Check(t, netns.Set(ns))
		trials := []Trial{FromFabric(frame, false), FromFabric(frame, true), FromOutside(frame), FromHost(h.guests["acme/web/a"].slot, frame)}
		for _, name := range []model.PortName{"acme/web/a", "globex/web/a", "acme/plain/a"} {
			trials = append(trials, FromGuest(h.guests[name].slot, frame))
		}
		for _, trial := range trials {
			for _, sent := range only[Sent](h.try(t, trial)) {
				if len(sent.Frame) < ethernetLen || sent.Path >= int(bpfLimitPATHS) {
					t.Errorf("%s has sent %+v for\n%s", trial.program, sent, dump(frame))
				}
			}
		}
	})
}

func TestShortFrameMayLeaveWithoutAPath(t *testing.T) {
	r := reading{tables: newHost(t, Options{}).objects.Maps}
	if sent := r.leaving(exotic(a, c)[:ethernetLen]); sent.Wrapped || sent.To != 0 {
		t.Errorf("a bare Ethernet header leaves as %+v", sent)
	}
}
