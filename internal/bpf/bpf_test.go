package bpf

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/dirlock"
	"weft/internal/nstest"
)

// probeLen tells the tests' frames from those that the kernel sends.
const probeLen = 999

// A tally is how many frames each of the two programs has seen.
type tally struct{ Old, New uint32 }

var u32 = &btf.Int{Name: "u32", Size: 4}

// counters returns the programs old and new, whose table has these two fields.
func counters(first, second string) *ebpf.CollectionSpec {
	count := func(offset int32) *ebpf.ProgramSpec {
		return &ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, 0, asm.Word), // skb->len
			asm.JNE.Imm(asm.R2, probeLen, "next"),
			asm.LoadMapValue(asm.R1, 0, uint32(offset)).WithReference("tally"),
			asm.Mov.Imm(asm.R2, 1),
			asm.StoreXAdd(asm.R1, asm.R2, asm.Word),
			asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_UNSPEC)).WithSymbol("next"),
			asm.Return(),
		}}
	}
	return &ebpf.CollectionSpec{
		Programs: map[string]*ebpf.ProgramSpec{"old": count(0), "new": count(4)},
		Maps: map[string]*ebpf.MapSpec{"tally": {
			Name: "tally", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1, Key: u32,
			Value: &btf.Struct{Name: "tally", Size: 8, Members: []btf.Member{{Name: first, Type: u32}, {Name: second, Type: u32, Offset: 32}}},
		}},
	}
}

// An owner is one process's hold on a directory.
type owner struct {
	*Dir
	t       *testing.T
	objects *Objects
	exit    func()
}

func start(t *testing.T, path string, spec *ebpf.CollectionSpec) *owner {
	t.Helper()
	d, err := OpenDir(path)
	nstest.Check(t, err)
	objects, err := d.Load(spec, nil)
	nstest.Check(t, err)
	nstest.Check(t, d.Pin(objects))
	o := &owner{Dir: d, t: t, objects: objects, exit: sync.OnceFunc(func() {
		objects.Close()
		nstest.Check(t, d.Close())
	})}
	t.Cleanup(o.exit)
	return o
}

func (o *owner) tally() (got tally) {
	o.t.Helper()
	nstest.Check(o.t, o.objects.Maps["tally"].Lookup(uint32(0), &got))
	return got
}

func (o *owner) counted(want tally) {
	o.t.Helper()
	if got := o.tally(); got != want {
		o.t.Fatalf("the programs saw %+v frames, want %+v", got, want)
	}
}

func (o *owner) hasDevices(want ...int) {
	o.t.Helper()
	if got, err := o.Devices(); err != nil || !slices.Equal(got, want) {
		o.t.Fatalf("the devices are %v, %v; want %v", got, err, want)
	}
}

func (o *owner) hasTables(want int) {
	o.t.Helper()
	if got, err := o.pins(mapPrefix); err != nil || len(got) != want {
		o.t.Fatalf("the pinned tables are %v, %v; want %d", got, err, want)
	}
}

// A wire is a device. A frame has passed its hook by the time that it is sent.
type wire struct {
	netlink.Link
	index, far, near int
}

func newWire(t *testing.T) wire {
	link, far := nstest.TAP(t, "tap0")
	near, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	nstest.Check(t, err)
	t.Cleanup(func() { nstest.Check(t, unix.Close(near)) })
	return wire{link, link.Attrs().Index, far, near}
}

func (w wire) send(hook Hook) error {
	frame := make([]byte, probeLen)
	if hook == Egress {
		return unix.Sendto(w.near, frame, 0, &unix.SockaddrLinklayer{Ifindex: w.index})
	}
	_, err := unix.Write(w.far, frame)
	return err
}

type attachFunc func(d *Dir, ifindex int, hook Hook, prog *ebpf.Program) error

// bothWays runs a test as this kernel attaches, and as one without TCX does.
func bothWays(t *testing.T, test func(t *testing.T, path string, attach attachFunc)) {
	for name, attach := range map[string]attachFunc{
		"native": (*Dir).Attach,
		"clsact": func(_ *Dir, ifindex int, hook Hook, prog *ebpf.Program) error {
			return Agent.attachFilter(ifindex, hook, prog)
		},
	} {
		t.Run(name, func(t *testing.T) { test(t, filepath.Join(nstest.Enter(t), "a", "weft"), attach) })
	}
}

func TestProgramsOutliveTheirOwner(t *testing.T) {
	bothWays(t, func(t *testing.T, path string, attach attachFunc) {
		w, first := newWire(t), start(t, path, counters("old", "new"))
		nstest.Check(t, attach(first.Dir, w.index, Ingress, first.objects.Programs["old"]))
		first.exit()
		nstest.Check(t, errors.Join(w.send(Ingress), w.send(Egress)))

		second := start(t, path, counters("old", "new"))
		second.counted(tally{Old: 1})
		second.hasDevices(w.index)
		if !second.Attached(w.index, Ingress) || second.Attached(w.index, Egress) {
			t.Error("only the ingress hook should count as attached")
		}
		nstest.Check(t, attach(second.Dir, w.index, Egress, second.objects.Programs["new"]))
		nstest.Check(t, errors.Join(w.send(Ingress), w.send(Egress)))
		second.counted(tally{Old: 2, New: 1})

		nstest.Check(t, second.Remove())
		nstest.Check(t, errors.Join(w.send(Ingress), w.send(Egress)))
		second.counted(tally{Old: 2, New: 1})
		if _, err := os.Stat(path); err == nil || hasClsact(w.index) {
			t.Error("the directory or the queueing discipline is left")
		}
	})
}

func TestEachFrameMeetsOneProgramDuringAReplacement(t *testing.T) {
	bothWays(t, func(t *testing.T, path string, attach attachFunc) {
		w, o := newWire(t), start(t, path, counters("old", "new"))
		nstest.Check(t, attach(o.Dir, w.index, Ingress, o.objects.Programs["old"]))
		var stop atomic.Bool
		defer stop.Store(true)
		sent := uint32(0)
		wait := nstest.Go(t, func() (err error) {
			for ; err == nil && !stop.Load(); sent++ {
				err = w.send(Ingress)
			}
			stop.Store(true)
			return err
		})
		for swaps := 0; !stop.Load() && swaps < 100_000 && (swaps < 10 || min(o.tally().Old, o.tally().New) == 0); swaps++ {
			nstest.Check(t, attach(o.Dir, w.index, Ingress, o.objects.Programs[[]string{"new", "old"}[swaps%2]]))
		}
		stop.Store(true)
		nstest.Check(t, wait())
		if got := o.tally(); got.Old+got.New != sent || got.Old == 0 || got.New == 0 {
			t.Errorf("of %d frames, the programs saw %+v", sent, got)
		}
	})
}

func TestADeviceThatTakesAVanishedOnesIndex(t *testing.T) {
	bothWays(t, func(t *testing.T, path string, attach attachFunc) {
		w, o := newWire(t), start(t, path, counters("old", "new"))
		nstest.Check(t, attach(o.Dir, w.index, Egress, o.objects.Programs["old"]))
		nstest.Check(t, netlink.LinkDel(w.Link))
		heir := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "heir", Index: w.index, TxQLen: -1}, PeerName: "peer"}
		nstest.Check(t, netlink.LinkAdd(heir))
		nstest.Check(t, errors.Join(netlink.LinkSetUp(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "peer"}}), netlink.LinkSetUp(heir)))
		if o.Attached(w.index, Egress) {
			t.Fatal("the new device counts as attached")
		}
		nstest.Check(t, attach(o.Dir, w.index, Egress, o.objects.Programs["new"]))
		nstest.Check(t, w.send(Egress))
		o.counted(tally{New: 1})

		nstest.Check(t, netlink.LinkDel(heir))
		nstest.Check(t, o.Detach(w.index))
		o.hasDevices()
	})
}

func TestOtherPeoplesFiltersAndPinsStay(t *testing.T) {
	bothWays(t, func(t *testing.T, path string, attach attachFunc) {
		w, o := newWire(t), start(t, path, counters("old", "new"))
		theirs := o.objects.Programs["old"]
		nstest.Check(t, netlink.QdiscAdd(clsact(w.index)))
		nstest.Check(t, netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: w.index, Parent: parentOf(Ingress), Priority: 1, Protocol: unix.ETH_P_ALL},
			Fd:          theirs.FD(), Name: "theirs", DirectAction: true,
		}))
		nstest.Check(t, theirs.Pin(o.file("theirs")))
		o.hasDevices()

		nstest.Check(t, attach(o.Dir, w.index, Ingress, o.objects.Programs["new"]))
		nstest.Check(t, w.send(Ingress))
		nstest.Check(t, o.Remove())
		nstest.Check(t, w.send(Ingress))
		o.counted(tally{Old: 2, New: 1})
		if left, _ := o.pins(""); !slices.Equal(left, []string{"theirs"}) {
			t.Errorf("the directory holds %v", left)
		}
	})
}

func TestASwitchLeavesTheAgentsFiltersAlone(t *testing.T) {
	o := start(t, nstest.Enter(t), counters("old", "new"))
	w := newWire(t)
	nstest.Check(t, Agent.attachFilter(w.index, Ingress, o.objects.Programs["old"]))
	o.Owner = Switch
	o.hasDevices()
	nstest.Check(t, o.Detach(w.index))
	nstest.Check(t, w.send(Ingress))
	o.counted(tally{Old: 1})
}

func TestAnIngressDisciplineIsNotMistakenForClsact(t *testing.T) {
	o := start(t, nstest.Enter(t), counters("old", "new"))
	w := newWire(t)
	nstest.Check(t, netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: clsact(w.index).QdiscAttrs}))
	says(t, Agent.attachFilter(w.index, Egress, o.objects.Programs["old"]), "tc qdisc del")

	nstest.Check(t, Agent.attachFilter(w.index, Ingress, o.objects.Programs["old"]))
	if o.Attached(w.index, Egress) {
		t.Error("the filter is taken for one on the egress too")
	}
	nstest.Check(t, w.send(Ingress))
	nstest.Check(t, o.Detach(w.index))
	nstest.Check(t, w.send(Ingress))
	o.counted(tally{Old: 1})
}

func TestATableOfAnotherLayoutStartsEmptyBesideTheOld(t *testing.T) {
	path := nstest.Enter(t)
	first := start(t, path, counters("old", "new"))
	nstest.Check(t, first.objects.Maps["tally"].Put(uint32(0), tally{Old: 7}))
	first.exit()

	second := start(t, path, counters("new", "old"))
	second.counted(tally{})
	second.hasTables(2)
	nstest.Check(t, second.objects.Maps["tally"].Put(uint32(0), tally{Old: 8}))
	nstest.Check(t, second.Unpin(second.objects))
	second.hasTables(1)
	second.exit()
	start(t, path, counters("new", "old")).counted(tally{Old: 8})
}

func TestRemovedPinsComeBack(t *testing.T) {
	bothWays(t, func(t *testing.T, path string, attach attachFunc) {
		w, o := newWire(t), start(t, path, counters("old", "new"))
		nstest.Check(t, o.objects.Maps["tally"].Put(uint32(0), tally{Old: 7}))
		nstest.Check(t, os.RemoveAll(path))
		nstest.Check(t, o.Pin(o.objects))
		nstest.Check(t, attach(o.Dir, w.index, Ingress, o.objects.Programs["new"]))
		o.exit()
		nstest.Check(t, w.send(Ingress))
		start(t, path, counters("old", "new")).counted(tally{Old: 7, New: 1})
	})
}

func TestRefusals(t *testing.T) {
	bpffs := nstest.Enter(t)
	o := start(t, bpffs, counters("old", "new"))
	if _, err := OpenDir(bpffs); !errors.Is(err, dirlock.ErrBusy) {
		t.Errorf("a second owner: %v", err)
	}
	_, err := OpenDir(filepath.Join(t.TempDir(), "weft"))
	says(t, err, "mount -t bpf")

	broken := counters("old", "new")
	broken.Programs["new"].Instructions = asm.Instructions{asm.Return()}
	_, err = o.Load(broken, nil)
	says(t, err, "the kernel refused")
}

func TestMissingPrivilegesAreNamed(t *testing.T) {
	nstest.Enter(t)
	nstest.Check(t, CheckPrivileges())
	// Capabilities belong to a thread, and this one ends with its goroutine.
	says(t, nstest.Go(t, func() error {
		sets := [2]unix.CapUserData{{Effective: 1 << unix.CAP_NET_ADMIN, Permitted: 1 << unix.CAP_NET_ADMIN}}
		return errors.Join(unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]), CheckPrivileges())
	})(), "lacks CAP_BPF, CAP_PERFMON: run it as root")
}

func says(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error that says %q", err, want)
	}
}
