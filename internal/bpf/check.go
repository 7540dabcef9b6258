package bpf

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
)

// CheckKernel says why the kernel would refuse weft's programs, without the cost of loading them.
func CheckKernel() error {
	if err := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnLoop); err != nil {
		return explain(err)
	}
	return nil
}

// CheckDir says why programs can't be pinned in a directory, which need not exist.
func CheckDir(path string) error {
	if !onBPFFS(path) {
		return fmt.Errorf("%q is not on a BPF file system", path)
	}
	return nil
}
