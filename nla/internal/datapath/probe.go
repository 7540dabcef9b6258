package datapath

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// Flags of bpf_skb_adjust_room.
const (
	decapL3IPv6 = 1 << 8  // Linux 6.3
	decapL4UDP  = 1 << 10 // clears a merged frame's tunnel marks; since 2026
)

// probeStripFlags returns the flags with which the programs can strip the
// header from any IP packet, or 0 if the kernel lacks them. It tries them,
// because distributions backport.
func probeStripFlags() (uint64, error) {
	const strip = 50
	prog, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS,
		Instructions: asm.Instructions{
			asm.Mov.Imm(asm.R2, -strip),
			asm.Mov.Imm(asm.R3, unix.BPF_ADJ_ROOM_MAC),
			asm.Mov.Imm(asm.R4, decapL4UDP|decapL3IPv6),
			asm.FnSkbAdjustRoom.Call(),
			asm.Return(),
		},
	})
	if err != nil {
		return 0, fmt.Errorf("probing the kernel: %w", err)
	}
	defer func() { _ = prog.Close() }()

	frame := make([]byte, 128)
	frame[12], frame[ethernetLen] = 0x08, 0x45 // IPv4
	failed, err := prog.Run(&ebpf.RunOptions{Data: frame})
	if err != nil {
		return 0, fmt.Errorf("probing the kernel: %w", err)
	}
	if failed != 0 {
		return 0, nil
	}
	return decapL4UDP, nil
}
