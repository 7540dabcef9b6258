package vmtest

import (
	"bufio"
	"errors"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"weft/vmtest/internal/rig"
)

var echoReply = regexp.MustCompile(`bytes from .* icmp_seq=(\d+)`)

// withoutLoss has host-b's guest ping host-a's every 5 ms from before f until after it.
func withoutLoss(t *testing.T, b *rig.Container, f func()) {
	t.Helper()
	ping := b.Command(t.Context(), "ip netns exec guest ping -n -i 0.005 10.0.1.10 & read -r _ || kill $!")
	stop, err := ping.StdinPipe()
	rig.Check(t, err)
	defer stop.Close()
	out, err := ping.StdoutPipe()
	rig.Check(t, err)
	rig.Check(t, ping.Start())

	var highest atomic.Int64
	answered, done := map[int64]bool{}, make(chan struct{})
	go func() {
		defer close(done)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if m := echoReply.FindStringSubmatch(lines.Text()); m != nil {
				n, _ := strconv.ParseInt(m[1], 10, 64)
				answered[n] = true
				highest.Store(max(n, highest.Load()))
			}
		}
	}()
	// A reply may be overtaken, but not by this many.
	const margin = 20
	flows := func() int64 {
		from := highest.Load()
		rig.Eventually(t, "pings are answered", func() bool { return highest.Load() > from+2*margin })
		return from + margin
	}
	flows()
	f()
	last := flows()
	stop.Close()
	<-done
	rig.Check(t, ping.Wait())
	var lost []int64
	for n := range last {
		if !answered[n+1] {
			lost = append(lost, n+1)
		}
	}
	if t.Logf("%d pings", last); lost != nil {
		t.Errorf("these were lost: %v", lost)
	}
}

// kernelState lists all that weft could leave in a machine's kernel.
func kernelState(t *testing.T, h *rig.Container) string {
	t.Helper()
	return h.Sh(t, `ls /sys/class/net | grep -v ^guest0
		tc qdisc show | grep -v 'noqueue.* guest0 '
		ss -Hlntu
		(iptables-nft-save; iptables-legacy-save) 2>/dev/null | grep WEFT || true
		ls /sys/fs/bpf | grep -v '\.debug$' || true`)
}

// leavesKernelClean checks that after remove, the machine's kernel is as it was before weft.
func leavesKernelClean(t *testing.T, h *rig.Container, pristine string, remove func()) {
	t.Helper()
	pins, err := filepath.Glob(filepath.Join(h.BPF(), "weft", "weft-map-*"))
	rig.Check(t, err)
	if len(pins) == 0 || kernelState(t, h) == pristine {
		t.Fatalf("%s has nothing to remove", h.Name)
	}
	var tables []ebpf.MapID
	for _, pin := range pins {
		m, err := ebpf.LoadPinnedMap(pin, nil)
		rig.Check(t, err)
		info, err := m.Info()
		rig.Check(t, errors.Join(err, m.Close()))
		id, _ := info.ID()
		tables = append(tables, id)
	}

	remove()
	if now := kernelState(t, h); now != pristine {
		t.Errorf("the kernel of %s has\n%s\nbut had\n%s", h.Name, now, pristine)
	}
	// A table lasts for as long as any program that uses it.
	for _, id := range tables {
		rig.Eventually(t, "the kernel has freed weft's tables", func() bool {
			m, err := ebpf.NewMapFromID(id)
			if err == nil {
				m.Close()
			}
			return errors.Is(err, fs.ErrNotExist)
		})
	}
	if left := h.Sh(t, `systemctl list-units --all --plain --no-legend 'weft*'
		find /etc/systemd /etc/libvirt /etc/xen /usr /run -name '*weft*' 2>/dev/null || true`); left != "" {
		t.Errorf("%s still has\n%s", h.Name, left)
	}
}

func unitProperty(t *testing.T, h *rig.Container, unit, name string) string {
	t.Helper()
	return h.Sh(t, "systemctl show --value --property "+name+" "+unit)
}

func awaitSuccess(t *testing.T, h *rig.Container, script string) {
	t.Helper()
	rig.Eventually(t, "this works on "+h.Name+": "+script, func() bool {
		_, err := h.Try(script)
		return err == nil
	})
}

func failsSaying(t *testing.T, h *rig.Container, script string, phrases ...string) {
	t.Helper()
	out, err := h.Try(script)
	if err == nil {
		t.Errorf("%s: %s succeeded", h.Name, strings.TrimSpace(script))
	}
	mentions(t, out, phrases...)
}
