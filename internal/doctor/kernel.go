package doctor

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/bpf"
)

// Loading checks what an agent needs in order to start. One that runs has shown that already.
func Loading(pinDir string) (all []Finding) {
	if err := bpf.CheckKernel(); err != nil {
		all = append(all, Finding{Code: kernel, Message: err.Error(), Remedy: "until then the agent can't start"})
	}
	if err := bpf.CheckDir(pinDir); err != nil {
		all = append(all, Finding{Code: kernel, Message: err.Error(), Remedy: "run 'mount -t bpf bpf /sys/fs/bpf', or give the agent another --pin-dir"})
	}
	return all
}

// Kernel checks the features that weft needs sooner or later. It tries them,
// because distributions backport and leave out, and so may load their modules.
func Kernel() (all []Finding) {
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		all = append(all, lacking("/dev/net/tun", "tun", "the agent and guests' TAPs"))
	}
	if jit, _ := os.ReadFile("/proc/sys/net/core/bpf_jit_enable"); strings.TrimSpace(string(jit)) == "0" {
		all = append(all, Finding{
			Code: kernel, Message: "the kernel interprets eBPF instead of compiling it, which is slow",
			Remedy: "run 'sysctl net.core.bpf_jit_enable=1', and restart the agent",
		})
	}
	found := make(chan []Finding, 1)
	go func() {
		runtime.LockOSThread() // never unlocked, so the namespace ends with the goroutine
		if unix.Unshare(unix.CLONE_NEWNET) != nil {
			found <- nil // a container may forbid it, and the agent still warns of what it meets
			return
		}
		found <- tryDevices()
	}()
	return append(all, <-found...)
}

// tryDevices needs a network namespace of its own.
func tryDevices() (all []Finding) {
	const loopback = 1
	named := func(name string) netlink.LinkAttrs {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = name
		return attrs
	}
	veth := netlink.NewVeth(named("near"))
	veth.PeerName = "far"
	for _, try := range []struct {
		err                error
		what, module, user string
	}{
		{netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: named("tunnel"), FlowBased: true, Port: encap.DefaultPort}), "VXLAN devices", "vxlan", "tunnels"},
		{netlink.LinkAdd(veth), "veth devices", "veth", "NAT, rate limits and some fabrics"},
		{netlink.LinkAdd(&netlink.Bridge{LinkAttrs: named("bridge")}), "bridges", "bridge", "networks with a bridge"},
		{netlink.QdiscAdd(netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: loopback, Parent: netlink.HANDLE_ROOT})), "HTB queues", "sch_htb", "rate limits"},
	} {
		if errors.Is(try.err, unix.EOPNOTSUPP) || errors.Is(try.err, unix.ENOENT) {
			all = append(all, lacking(try.what, try.module, try.user))
		}
	}
	return all
}

func lacking(what, module, user string) Finding {
	return Finding{
		Code: kernel, Message: fmt.Sprintf("the kernel has no %s, which %s need", what, user),
		Remedy: fmt.Sprintf("run 'modprobe %s', or use a kernel that has that module", module),
	}
}
