package datapath

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"weft/internal/model"
)

// A queue holds one direction of a port to its rate; see bpf/shape.h.
type queue uint16

func outward(slot Slot) queue { return queue(2 * slot) }
func inward(slot Slot) queue  { return queue(2*slot + 1) }

func (q queue) slot() Slot { return Slot(q / 2) }

const (
	shaperMajor = 1
	// A port may send so long a burst at once, and then fill its queue for so long.
	burstTime, queueTime = 10 * time.Millisecond, 50 * time.Millisecond
	// leastQueue holds two frames that are yet to be segmented.
	leastQueue = 2 * maxFrame
)

func (q queue) class(ifindex int) netlink.ClassAttrs {
	return netlink.ClassAttrs{LinkIndex: ifindex, Parent: netlink.MakeHandle(shaperMajor, 0), Handle: netlink.MakeHandle(shaperMajor, uint16(q))}
}

func bytesIn(d time.Duration, rate model.Rate) uint32 {
	return uint32(min(float64(rate)/8*d.Seconds(), math.MaxInt32))
}

func queueBytes(rate model.Rate) uint32 { return max(bytesIn(queueTime, rate), leastQueue) }

// A shaper keeps an HTB class for each queue.
type shaper struct {
	ifindex int
	have    map[queue]model.Rate // 0 for a rate that is not known
}

// put adds and changes queues, on a device that may be new, or that an earlier agent has used.
func (s *shaper) put(ifindex int, want map[queue]model.Rate) error {
	if ifindex != s.ifindex {
		if *s = (shaper{have: map[queue]model.Rate{}}); ifindex == 0 {
			return nil
		}
		if err := s.adopt(ifindex); err != nil {
			return fmt.Errorf("rate limits need the kernel's sch_htb module: %w", err)
		}
	}
	for q, rate := range want {
		if s.have[q] == rate || ifindex == 0 {
			continue
		}
		burst := max(bytesIn(burstTime, rate), model.MaxMTU)
		class := netlink.NewHtbClass(q.class(ifindex), netlink.HtbClassAttrs{Rate: uint64(rate), Buffer: burst, Cbuffer: burst, Quantum: maxFrame})
		if err := errors.Join(netlink.ClassReplace(class), limitBytes(class.ClassAttrs, queueBytes(rate))); err != nil {
			return fmt.Errorf("setting a rate limit: %w", err)
		}
		s.have[q] = rate
	}
	return nil
}

func (s *shaper) adopt(ifindex int) error {
	root := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(shaperMajor, 0)})
	if err := netlink.QdiscAdd(root); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	s.ifindex = ifindex
	drops, err := s.drops()
	for q := range drops {
		s.have[q] = 0
	}
	return err
}

// limitBytes gives a class a queue of so many bytes. Its own would count
// frames, of up to 64 kB each. The netlink package lacks this discipline.
func limitBytes(class netlink.ClassAttrs, limit uint32) error {
	req := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{Family: nl.FAMILY_ALL, Ifindex: int32(class.LinkIndex), Parent: class.Handle})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bfifo")))
	req.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(limit)))
	_, err := req.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (s *shaper) prune(want map[queue]model.Rate) error {
	for q := range s.have {
		if want[q] != 0 {
			continue
		}
		if err := netlink.ClassDel(&netlink.GenericClass{ClassAttrs: q.class(s.ifindex), ClassType: "htb"}); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("removing a rate limit: %w", err)
		}
		delete(s.have, q)
	}
	return nil
}

// drops returns how many frames each queue has had no room for.
func (s *shaper) drops() (map[queue]uint64, error) {
	if s.ifindex == 0 {
		return nil, nil
	}
	classes, err := queuesOf(s.ifindex)
	drops := map[queue]uint64{}
	for q, class := range classes {
		drops[q] = uint64(class.Statistics.Queue.Drops)
	}
	return drops, err
}

// isFull reports whether a queue has no room now for so many bytes.
func isFull(ifindex int, q queue, bytes int) (bool, error) {
	classes, err := queuesOf(ifindex)
	class := classes[q]
	return class != nil && class.Statistics.Queue.Backlog+uint32(bytes) > queueBytes(model.Rate(8*class.Rate)), err
}

func queuesOf(ifindex int) (map[queue]*netlink.HtbClass, error) {
	classes, err := netlink.ClassList(byIndex(ifindex), netlink.MakeHandle(shaperMajor, 0))
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, err
	}
	queues := map[queue]*netlink.HtbClass{}
	for _, class := range classes {
		if htb, ok := class.(*netlink.HtbClass); ok && htb.Statistics != nil && htb.Statistics.Queue != nil {
			_, minor := netlink.MajorMinor(htb.Handle)
			queues[queue(minor)] = htb
		}
	}
	return queues, nil
}
