package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/render"
	"weft/internal/rules"
)

// addTunnels makes up for a kernel without ipip. It gives a router devices of
// the names that its configuration would give its tunnels, and a program on each
// port that does their work.
func addTunnels(s rules.Switch) error {
	if len(s.Routing.Anycast) == 0 || hasIPIP() {
		return nil
	}
	for _, a := range s.Routing.Anycast {
		if _, err := netlink.LinkByName(render.TunnelDevice(a)); err == nil {
			continue
		}
		if err := addIdle(render.TunnelDevice(a)); err != nil {
			return err
		}
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "lab_ipip", Type: ebpf.SchedCLS, Instructions: decapsulate(s.Routing.Anycast)})
	if err != nil {
		return fmt.Errorf("standing in for the module ipip: %w", err)
	}
	defer program.Close()
	for _, p := range s.Ports {
		err := withDevice(p.Name, func(dev netlink.Link) error {
			index := dev.Attrs().Index
			return errors.Join(
				netlink.QdiscReplace(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}),
				netlink.FilterReplace(&netlink.BpfFilter{
					FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_IP},
					Fd:          program.FD(), Name: "lab_ipip", DirectAction: true,
				}),
			)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func ipip(local netip.Addr) netlink.Link {
	return &netlink.Iptun{LinkAttrs: attrs(render.TunnelDevice(local), 0), Local: local.AsSlice()}
}

func hasIPIP() bool {
	probe := ipip(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	return netlink.LinkAdd(probe) == nil && netlink.LinkDel(probe) == nil
}

// addIPIP makes the tunnel of an anycast address, unless there is one.
func addIPIP(local netip.Addr) error {
	if _, err := netlink.LinkByName(render.TunnelDevice(local)); err == nil {
		return nil
	}
	return addDevice(ipip(local))
}

// decapsulate takes the outer header off the IP-in-IP packets for some addresses.
func decapsulate(anycast []netip.Addr) asm.Instructions {
	const (
		ethernetLen, ipLen      = 14, 20
		protocolAt, destination = 9, 16
		header                  = -24 // on the stack
	)
	program := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.Mov.Imm(asm.R2, ethernetLen),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, header),
		asm.Mov.Imm(asm.R4, ipLen),
		asm.FnSkbLoadBytes.Call(),
		asm.JNE.Imm(asm.R0, 0, "pass"),
		asm.LoadMem(asm.R0, asm.RFP, header+protocolAt, asm.Byte),
		asm.JNE.Imm(asm.R0, unix.IPPROTO_IPIP, "pass"),
		asm.LoadMem(asm.R0, asm.RFP, header+destination, asm.Word),
	}
	for _, a := range anycast {
		program = append(program, asm.JEq.Imm32(asm.R0, int32(binary.NativeEndian.Uint32(a.AsSlice())), "strip"))
	}
	return append(program,
		asm.Ja.Label("pass"),
		asm.Mov.Reg(asm.R1, asm.R6).WithSymbol("strip"),
		asm.Mov.Imm(asm.R2, -ipLen),
		asm.Mov.Imm(asm.R3, unix.BPF_ADJ_ROOM_MAC),
		asm.Mov.Imm(asm.R4, unix.BPF_F_ADJ_ROOM_FIXED_GSO),
		asm.FnSkbAdjustRoom.Call(),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)).WithSymbol("pass"),
		asm.Return(),
	)
}
