package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/sounding"
)

const (
	soundingType = 0x88b6
	vxlanLen     = 8
)

var courses = [...]bpfSoundingCourse{
	sounding.Path: bpfSoundingCourseCOURSE_PATH, sounding.TheirStack: bpfSoundingCourseCOURSE_THEIR_STACK,
	sounding.OurStack: bpfSoundingCourseCOURSE_OUR_STACK, sounding.Routed: bpfSoundingCourseCOURSE_ROUTED,
}

// A Sounder implements [sounding.Line]. It may be used beside the datapath, but only one at a time.
type Sounder struct {
	// Forbidden says that this host's firewall has refused to send to the tunnel port.
	Forbidden bool

	slow     *SlowPath
	depths   *ebpf.Map
	socket   *net.UDPConn
	envelope int // what a guest's packet grows by, before labels and bounces
	hosts    map[model.HostID]netip.AddrPort
}

// NewSounder returns a sounder from an uplink's address to the tunnel ports of hosts.
func (d *Datapath) NewSounder(from netip.Addr, hosts map[model.HostID]netip.AddrPort, overhead int) (_ *Sounder, err error) {
	s := &Sounder{slow: d.slow, envelope: min(overhead, encap.Overhead), hosts: hosts}
	if s.depths, err = d.objects.Maps[bpfMapDepths].Clone(); err == nil {
		s.socket, err = listenBelowPaths(from)
	}
	for host := range hosts {
		if err == nil {
			err = s.depths.Put(uint32(host), &bpfDepths{})
		}
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("preparing to probe the paths: %w", err)
	}
	return s, nil
}

// listenBelowPaths opens a socket whose packets pass for those of no path. They
// have no checksum, which the answer would have to mend.
func listenBelowPaths(address netip.Addr) (socket *net.UDPConn, err error) {
	const tries = 256
	for i := range uint16(tries) {
		socket, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, FirstPathPort-1-i)))
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	raw, err := socket.SyscallConn()
	if err == nil {
		errControl := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1) })
		err = errors.Join(err, errControl)
	}
	return socket, err
}

// Close has the programs ignore further answers.
func (s *Sounder) Close() {
	if s.depths != nil {
		for host := range s.hosts {
			_ = remove(s.depths, uint32(host)) // the next sounder overwrites what is left
		}
		s.depths.Close()
	}
	if s.socket != nil {
		s.socket.Close()
	}
}

// Send sends a probe in a frame as long as a guest's would be.
func (s *Sounder) Send(host model.HostID, p sounding.Probe) error {
	const headers = encap.Overhead + ethernetLen
	frame := make([]byte, ethernetLen+s.envelope+p.Size)
	binary.BigEndian.PutUint16(frame[tagOffset:], unix.ETH_P_IP)
	binary.BigEndian.PutUint16(frame[headers-2:], soundingType)
	question := bpfSounding{Course: uint8(courses[p.Course]), Lane: uint8(p.Lane), Back: uint8(p.Back), Host: uint32(host), Size: uint32(p.Size)}
	if _, err := binary.Encode(frame[headers:], binary.NativeEndian, &question); err != nil {
		return err
	}
	if p.Course != sounding.Routed {
		return s.slow.write(UplinkSlot, bpfErrandERRAND_PROBE, frame)
	}
	const hasVNI = 0x08
	packet := frame[encap.Overhead-vxlanLen:]
	packet[0] = hasVNI
	// Packets that wait for a neighbour may have filled the socket. One that can't be sent counts as lost.
	raw, err := s.socket.SyscallConn()
	if err != nil {
		return err
	}
	to := s.hosts[host]
	return raw.Control(func(fd uintptr) {
		err := unix.Sendto(int(fd), packet, unix.MSG_DONTWAIT, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())})
		s.Forbidden = s.Forbidden || errors.Is(err, unix.EPERM)
	})
}

// Depths returns what a host has answered so far.
func (s *Sounder) Depths(host model.HostID) (sounding.Depths, error) {
	var entry bpfDepths
	if err := s.depths.Lookup(uint32(host), &entry); err != nil {
		return sounding.Depths{}, fmt.Errorf("reading the answers to probes: %w", err)
	}
	d := sounding.Depths{Returned: entry.Returned}
	for lane, size := range entry.Passed {
		d.Passed[lane] = int(size)
	}
	for c, bit := range courses {
		d.Courses |= entry.Courses >> bit & 1 << c
	}
	return d, nil
}
