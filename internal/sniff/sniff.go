// Package sniff records the frames that cross a network device; see packet(7).
package sniff

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"weft/encap"
)

// MaxFrame is how much of a frame is recorded. With offloads, a frame may be longer than any MTU.
const MaxFrame = 1 << 18

// A Frame is one that has crossed the device.
type Frame struct {
	Time     time.Time
	Outgoing bool // the host has sent it
	Data     []byte
	Length   int // which is more than that of Data if the frame was cut short
}

// A Socket holds frames until they are read. It sees what arrives before any
// eBPF program on the device does, and what leaves after.
type Socket struct {
	fd            int
	data, control []byte
}

// Open starts recording, with a queue that takes memory only as it fills. The filter may be left out.
func Open(ifindex, queueBytes int, filter ...bpf.Instruction) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	err = errors.Join(
		attach(fd, filter),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queueBytes),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: ifindex}),
	)
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return &Socket{fd: fd, data: make([]byte, MaxFrame), control: make([]byte, 128)}, nil
}

func attach(fd int, filter []bpf.Instruction) error {
	code, err := bpf.Assemble(filter)
	if len(code) == 0 {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(code)), Filter: (*unix.SockFilter)(unsafe.Pointer(&code[0]))}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program)
}

// Next returns the oldest frame that is waiting, if there is one.
func (s *Socket) Next() (f Frame, ok bool, err error) {
	n, controlLen, _, from, err := unix.Recvmsg(s.fd, s.data, s.control, unix.MSG_TRUNC)
	switch {
	case errors.Is(err, unix.EAGAIN):
		return f, false, nil
	case errors.Is(err, unix.ENETDOWN): // said once, when the device goes down
		return s.Next()
	case err != nil:
		return f, false, err
	}
	link, _ := from.(*unix.SockaddrLinklayer)
	f = Frame{Outgoing: link != nil && link.Pkttype == unix.PACKET_OUTGOING, Data: slices.Clone(s.data[:min(n, MaxFrame)])}
	cut := n - len(f.Data)
	notes, err := unix.ParseSocketControlMessage(s.control[:controlLen])
	for _, note := range notes {
		f.add(note)
	}
	f.Length = len(f.Data) + cut
	return f, err == nil, err
}

// add takes in what the kernel says of the frame: its time, or the VLAN tag that it keeps beside it.
func (f *Frame) add(note unix.SocketControlMessage) {
	switch note.Header.Level {
	case unix.SOL_SOCKET:
		var t unix.Timespec
		if _, err := binary.Decode(note.Data, binary.NativeEndian, &t); err == nil {
			f.Time = time.Unix(t.Unix())
		}
	case unix.SOL_PACKET:
		var aux unix.TpacketAuxdata
		if _, err := binary.Decode(note.Data, binary.NativeEndian, &aux); err == nil && aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			f.Data = encap.Tag{Type: aux.Vlan_tpid, Control: aux.Vlan_tci}.Onto(f.Data)
		}
	}
}

// Missed returns how many frames the queue has had no room for, since it was last called.
func (s *Socket) Missed() (int, error) {
	stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0, err
	}
	return int(stats.Drops), nil
}

// Close ends the recording.
func (s *Socket) Close() error { return unix.Close(s.fd) }
