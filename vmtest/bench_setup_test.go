//go:build bench

package vmtest

import (
	"fmt"
	"net"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"weft/encap"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// A setup is one way to join two TAPs on two hosts.
type setup struct {
	name string
	a, b *rig.TAP
	via  encap.MAC // of the router between them, if there is one
	// pairs begins with a and b, on hosts that have several guests.
	pairs [][2]*rig.TAP
}

// newSetup builds two hosts on one cable, in wire mode, with a TAP each. It is
// for join to carry the TAPs' frames.
func newSetup(t *testing.T, name string, kernelReceive bool, join joinFunc) setup {
	return newSetupOf(t, name, rig.Options{KernelReceive: kernelReceive}, twins, "acme/web/b", join)
}

type joinFunc func(h, other *rig.Host, tap, far *rig.TAP)

func newSetupOf(t *testing.T, name string, options rig.Options, config, far string, join joinFunc) setup {
	options.BackToBack, options.Wire = true, true
	c := rig.New(t, options)
	c.Apply(t, config)
	s := setup{name: name, a: c.Hosts[0].UnattachedTAP(t, c.Port(t, "acme/web/a")), b: c.Hosts[1].UnattachedTAP(t, c.Port(t, far))}
	for _, h := range c.Hosts {
		h.Sh(t, "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6") // only the benchmark's frames shall arrive
	}
	join(c.Hosts[0], c.Hosts[1], s.a, s.b)
	join(c.Hosts[1], c.Hosts[0], s.b, s.a)
	c.Settle(t)
	s.a.SetOffloads(t, rig.AllOffloads)
	s.b.SetOffloads(t, rig.AllOffloads)
	return s
}

func weftSetup(t *testing.T, name string, kernelReceive bool) setup {
	return newSetup(t, name, kernelReceive, attachToWeft(t))
}

// rewriting is weft in a mode that adds no header. No switch is between the hosts to care about their addresses.
func rewriting(t *testing.T, mode model.Mode) setup {
	return newSetupOf(t, "weft, "+string(mode), rig.Options{Mode: mode}, twins, "acme/web/b", attachToWeft(t))
}

func attachToWeft(t *testing.T) joinFunc {
	return func(h, _ *rig.Host, tap, _ *rig.TAP) { h.Attach(t, tap.Path, tap.Device) }
}

// barePeer is a bridge and the kernel's VXLAN device, at their fastest.
func barePeer(t *testing.T) setup {
	return newSetup(t, "bare peer", false, func(h, other *rig.Host, tap, far *rig.TAP) {
		bridgeAndVXLAN(t, h, tap.Device, tap.MAC, map[encap.MAC]*rig.Host{far.MAC: other})
	})
}

// bridgeAndVXLAN puts the bare peer in weft's place, for one guest.
func bridgeAndVXLAN(t *testing.T, h *rig.Host, device string, mac encap.MAC, others map[encap.MAC]*rig.Host) {
	h.Weft(t, "reset")
	h.Sh(t, fmt.Sprintf(`
		for setting in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $setting ] || echo 0 >$setting; done
		ip link add br0 up type bridge mcast_snooping 0
		ip link add vx0 up master br0 type vxlan id 1 dstport 4789 local %[1]s nolearning noudpcsum
		ip link set %[2]s up master br0
		bridge link set dev vx0 learning off
		bridge link set dev %[2]s learning off
		bridge fdb replace %[3]s dev %[2]s master static`, h.Address, device, mac))
	for mac, other := range others {
		h.Sh(t, fmt.Sprintf(`
			bridge fdb replace %[1]s dev vx0 master static
			bridge fdb replace %[1]s dev vx0 self static dst %[2]s
			bridge fdb append 00:00:00:00:00:00 dev vx0 dst %[2]s`, mac, other.Address))
	}
}

// limit redirects every frame as it is, with no lookup and no header.
func limit(t *testing.T) setup {
	return newSetup(t, "the limit", false, func(h, _ *rig.Host, tap, _ *rig.TAP) {
		h.Weft(t, "reset")
		h.Sh(t, "ip link set "+tap.Device+" up")
		redirect(t, h, tap.Device, h.Uplink)
		redirect(t, h, h.Uplink, tap.Device)
	})
}

func redirect(t *testing.T, h *rig.Host, from, to string) {
	index := func(name string) (index int) {
		h.Do(t, func() error {
			dev, err := net.InterfaceByName(name)
			if err == nil {
				index = dev.Index
			}
			return err
		})
		return index
	}
	prog, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(index(to))),
		asm.Mov.Imm(asm.R2, 0),
		asm.FnRedirect.Call(),
		asm.Return(),
	}})
	rig.Check(t, err)
	defer prog.Close()
	options := link.TCXOptions{Interface: index(from), Program: prog, Attach: ebpf.AttachTCXIngress}
	h.Do(t, func() error {
		l, err := link.AttachTCX(options)
		if err == nil {
			t.Cleanup(func() { l.Close() })
		}
		return err
	})
}
