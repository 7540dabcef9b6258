package outside

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A watch notices that somebody may have undone weft's work.
type watch struct {
	changed  chan struct{}
	firewall atomic.Bool // it has changed, among other things
	beats    *time.Ticker
	legacy   []legacyTable

	sockets   []*nl.NetlinkSocket
	closed    atomic.Bool
	listeners sync.WaitGroup
}

func startWatch() (*watch, error) {
	network, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return nil, fmt.Errorf("watching the host's network: %w", err)
	}
	firewall, err := nl.Subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
	if err != nil {
		network.Close()
		return nil, fmt.Errorf("watching the host's firewall: %w: check that the module nfnetlink can be loaded", err)
	}
	w := &watch{changed: make(chan struct{}, 1), beats: time.NewTicker(beat), legacy: legacyTables()}
	w.listen(network, concernsRoutes, func() { signal(w.changed) })
	w.listen(firewall, endsTransaction, w.firewallChanged)
	return w, nil
}

// listen takes lost messages for relevant ones.
func (w *watch) listen(socket *nl.NetlinkSocket, relevant func(syscall.NetlinkMessage) bool, notify func()) {
	w.sockets = append(w.sockets, socket)
	w.listeners.Go(func() {
		for {
			messages, _, err := socket.Receive()
			if w.closed.Load() {
				return
			}
			if err != nil || slices.ContainsFunc(messages, relevant) {
				notify()
			}
			if err != nil && !errors.Is(err, unix.ENOBUFS) {
				time.Sleep(beat)
			}
		}
	})
}

// concernsRoutes ignores the routes of others, of which a routing daemon may have a million.
func concernsRoutes(m syscall.NetlinkMessage) bool {
	if m.Header.Type == unix.RTM_NEWROUTE || m.Header.Type == unix.RTM_DELROUTE {
		return m.Header.Type == unix.RTM_DELROUTE && isOwn(nl.DeserializeRtMsg(m.Data).Protocol)
	}
	return true
}

func endsTransaction(m syscall.NetlinkMessage) bool {
	return m.Header.Type == unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWGEN
}

func (w *watch) firewallChanged() {
	w.firewall.Store(true)
	signal(w.changed)
}

func (w *watch) close() {
	w.closed.Store(true)
	w.beats.Stop()
	for _, s := range w.sockets {
		s.Close()
	}
	w.listeners.Wait()
}

// pollLegacy stands in for the events that legacy iptables lacks.
func (w *watch) pollLegacy() {
	if now := legacyTables(); !slices.Equal(now, w.legacy) {
		w.legacy = now
		w.firewallChanged()
	}
}

// A legacyTable is the kernel's struct ipt_getinfo. Its offsets and sizes change with the rules.
type legacyTable struct {
	name  [32]byte
	shape [13]uint32
}

func legacyTables() (all []legacyTable) {
	const getInfo = 64 // IPT_SO_GET_INFO and IP6T_SO_GET_INFO
	for _, f := range families {
		for _, name := range f.legacy() {
			fd, err := unix.Socket(f.af, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				continue
			}
			var t legacyTable
			copy(t.name[:], name)
			size := uint32(unsafe.Sizeof(t))
			_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.legacyLevel), getInfo, uintptr(unsafe.Pointer(&t)), uintptr(unsafe.Pointer(&size)), 0)
			_ = unix.Close(fd)
			all = append(all, t)
		}
	}
	return all
}

// legacy names the legacy tables that are in use.
func (f *family) legacy() []string {
	names, _ := os.ReadFile("/proc/thread-self/net/" + f.legacyTables)
	return strings.Fields(string(names))
}
