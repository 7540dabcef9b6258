package datapath

// The objects are committed, so that building weft needs no clang. amd64 and
// arm64 are both little-endian, and share them.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -type mac -type ip -type limit -type port_flag -type reply -type errand -type notice -type notice_kind -type probe -type probe_kind -type path -type ends -type bucket -type drop_reason -type set -type policy -type way_kind -type connection_flag -type place -type beacon -type sounding_course -type sounding -type number -type mark -type drop_report bpf bpf/datapath.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -no-global-types -type event -type event_kind -type question -type sent -type tunnel -type run tracing bpf/tracing.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
