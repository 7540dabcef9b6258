package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
)

// An Errand is what a frame needs of the agent.
type Errand uint8

// The errands.
const (
	// Miss says that the tables had no entry for it.
	Miss = Errand(bpfErrandERRAND_MISS)
	// TooBig says that it exceeds the MTU of its port, or of the network that it is routed to.
	TooBig = Errand(bpfErrandERRAND_TOO_BIG)
	// Serve says that it is DHCP, a router solicitation, or addressed to a gateway.
	Serve = Errand(bpfErrandERRAND_SERVE)
	// Expired says that it was to be routed, but has no hops left.
	Expired = Errand(bpfErrandERRAND_EXPIRED)
	// NoRoute says that its router has no way for it.
	NoRoute = Errand(bpfErrandERRAND_NO_ROUTE)
	// NoNeighbour says that the MAC of its next hop is not known.
	NoNeighbour = Errand(bpfErrandERRAND_NO_NEIGHBOUR)
	// Forbidden says that it is aimed at what no guest may reach.
	Forbidden = Errand(bpfErrandERRAND_FORBIDDEN)
	// Membership says that it is a copy of IGMP or MLD.
	Membership = Errand(bpfErrandERRAND_MEMBERSHIP)
	// Stale says that it is a copy of a packet whose next hop has long not been heard from.
	Stale = Errand(bpfErrandERRAND_STALE)
	// Stranger says that it is for the guest, whose groups may allow a port that the view lacks.
	Stranger = Errand(bpfErrandERRAND_STRANGER)
)

// A Frame is one that the programs could not settle. It arrives segmented, and
// with its checksums finished.
type Frame struct {
	From   Slot
	Errand Errand
	Data   []byte
}

// The tag in which a frame crosses the TAP; see bpf/slowpath.h.
const (
	tagOffset      = 12
	tagLen         = 4
	tagSlotBits    = 0xfff
	tagErrandShift = 12
)

const (
	maxFrame = 1<<16 + 64
	// slowQueue holds the full bursts of 32 ports.
	slowQueue = 8192
	maxAlias  = 255
)

// A SlowPath carries frames between the programs and the agent, over a TAP.
type SlowPath struct {
	frames chan Frame
	// These have one size, and so outlast a reload of the programs.
	neighbours, joiners *ebpf.Map

	mu  sync.Mutex
	tap *tap // nil while there is none
}

type tap struct {
	file    *os.File
	ifindex int
	stop    chan struct{}
	reader  sync.WaitGroup
}

func newSlowPath() *SlowPath { return &SlowPath{frames: make(chan Frame, 64)} }

// Frames returns the frames that need the agent. The channel is never closed.
func (s *SlowPath) Frames() <-chan Frame { return s.frames }

// Replay has a frame enter again where it first did. It will not come back:
// if the tables still have nothing for it, it is flooded, or dropped and counted.
func (s *SlowPath) Replay(from Slot, frame []byte) error {
	return s.write(from, bpfErrandERRAND_MISS, frame)
}

// Inspect gives a stranger's frame to a guest, if its groups now allow that. It
// will not come back. The slot must still be that of the guest it came for.
func (s *SlowPath) Inspect(to Slot, frame []byte) error {
	return s.write(to, bpfErrandERRAND_STRANGER, frame)
}

// Deliver gives a frame to a guest.
func (s *SlowPath) Deliver(to Slot, frame []byte) error {
	return s.write(to, bpfErrandERRAND_DELIVER, frame)
}

// Send has a frame from the gateway enter a network.
func (s *SlowPath) Send(vni encap.VNI, frame []byte) error {
	return s.write(UplinkSlot, bpfErrandERRAND_SEND, withVNI(slices.Clone(frame), vni))
}

// withVNI writes a VNI over the end of a frame's source, which the program restores.
func withVNI(frame []byte, vni encap.VNI) []byte {
	binary.BigEndian.PutUint32(frame[tagOffset-4:], uint32(vni))
	return frame
}

// Overheard returns the MAC from which the gateway has heard of an address.
func (s *SlowPath) Overheard(vni encap.VNI, ip netip.Addr) (encap.MAC, bool) {
	var n bpfNeighbour
	err := s.neighbours.Lookup(&bpfIpKey{Vni: uint32(vni), Ip: ipOf(ip)}, &n)
	return n.Mac.Bytes, err == nil
}

func (s *SlowPath) use(maps map[string]*ebpf.Map) (err error) {
	if s.neighbours, err = maps[bpfMapNeighbours].Clone(); err == nil {
		s.joiners, err = maps[bpfMapJoiners].Clone()
	}
	return err
}

func (s *SlowPath) write(slot Slot, errand bpfErrand, frame []byte) error {
	s.mu.Lock()
	t := s.tap
	s.mu.Unlock()
	if t == nil {
		return fs.ErrClosed
	}
	tag := binary.BigEndian.AppendUint32(nil, unix.ETH_P_8021Q<<16|uint32(errand)<<tagErrandShift|uint32(slot))
	_, err := t.file.Write(slices.Concat(frame[:tagOffset], tag, frame[tagOffset:]))
	return err
}

// read ends when the TAP is closed or deleted.
func (s *SlowPath) read(t *tap) {
	buf := make([]byte, maxFrame)
	for {
		n, err := t.file.Read(buf)
		if err != nil {
			return
		}
		if n < ethernetLen+tagLen || n > len(buf) || binary.BigEndian.Uint16(buf[tagOffset:]) != unix.ETH_P_8021Q {
			continue
		}
		tag := binary.BigEndian.Uint16(buf[tagOffset+2:])
		select {
		case s.frames <- Frame{
			From:   Slot(tag & tagSlotBits),
			Errand: Errand(tag >> tagErrandShift),
			Data:   slices.Concat(buf[:tagOffset], buf[tagOffset+tagLen:n]),
		}:
		case <-t.stop:
			return
		}
	}
}

// open makes sure that the TAP exists and is being read, and returns its index.
func (s *SlowPath) open(alias string) (ifindex int, err error) {
	if link, err := netlink.LinkByName(slowName); err == nil && s.tap != nil && link.Attrs().Index == s.tap.ifindex {
		return s.tap.ifindex, nil
	}
	if err := s.close(); err != nil {
		return 0, err
	}
	file, err := openTAP()
	if err != nil {
		return 0, err
	}
	t := &tap{file: file, stop: make(chan struct{})}
	if t.ifindex, err = configureTAP(alias); err != nil {
		return 0, errors.Join(fmt.Errorf("setting up %s: %w", slowName, err), file.Close())
	}
	t.reader.Go(func() { s.read(t) })
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tap = t
	return t.ifindex, nil
}

func (s *SlowPath) close() error {
	s.mu.Lock()
	t := s.tap
	s.tap = nil
	s.mu.Unlock()
	if t == nil {
		return nil
	}
	close(t.stop)
	defer t.reader.Wait()
	return t.file.Close()
}

// openTAP opens the TAP, or makes it. It persists, so that its index never
// comes to mean another device while the programs still use it.
func openTAP() (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening /dev/net/tun, which needs its module (modprobe tun): %w", err)
	}
	req, err := unix.NewIfreq(slowName)
	if err == nil {
		req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, req)
	}
	if err == nil {
		err = unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1)
	}
	if err == nil {
		return os.NewFile(uintptr(fd), slowName), nil
	}
	_ = unix.Close(fd)
	if errors.Is(err, unix.EBUSY) {
		return nil, errors.New("another agent runs in this network namespace: stop it first")
	}
	return nil, fmt.Errorf("making %s: %w", slowName, err)
}

func configureTAP(alias string) (ifindex int, err error) {
	link, err := netlink.LinkByName(slowName)
	if err != nil {
		return 0, err
	}
	if len(alias) > maxAlias {
		alias = ""
	}
	ifindex = link.Attrs().Index
	return ifindex, errors.Join(
		netlink.LinkSetAlias(link, alias),
		netlink.LinkSetTxQLen(link, slowQueue),
		netlink.QdiscReplace(&netlink.GenericQdisc{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_ROOT},
			QdiscType:  "noqueue",
		}),
	)
}
