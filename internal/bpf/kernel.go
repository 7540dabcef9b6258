package bpf

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"
)

// CheckPrivileges says which capabilities the process lacks for loading and
// attaching programs.
func CheckPrivileges() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("reading the process's capabilities: %w", err)
	}
	has := func(c int) bool { return sets[c/32].Effective&(1<<(c%32)) != 0 }

	var missing []string
	if !has(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	// CAP_SYS_ADMIN includes the other two.
	if !has(unix.CAP_BPF) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	if !has(unix.CAP_PERFMON) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_PERFMON")
	}
	if missing != nil {
		return fmt.Errorf("this process lacks %s: run it as root, or grant it that", strings.Join(missing, ", "))
	}
	return nil
}

// explain adds to a failure to load what can be done about it.
func explain(err error) error {
	switch {
	case errors.Is(err, unix.ENOSYS):
		return errors.New("this kernel has no eBPF: weft needs one built with CONFIG_BPF_SYSCALL")
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("the kernel does not let this process load eBPF: run it as root, outside any user namespace or sandbox that forbids bpf(2) (%w)", err)
	case errors.Is(features.HaveProgramHelper(ebpf.SchedCLS, asm.FnLoop), ebpf.ErrNotSupported):
		return errors.New("this kernel's eBPF lacks bpf_loop: weft needs Linux 6.1 or later")
	}
	return fmt.Errorf("the kernel refused weft's programs, which need Linux 6.1 or later: %w", err)
}
