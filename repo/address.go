package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"weft/internal/pki"
)

const (
	defaultPort = 7460
	// maxAdvertised keeps tokens short on a machine with many addresses.
	maxAdvertised = 8
)

// addresses are where a server is found.
type addresses struct {
	advertised []string // by hosts
	local      []string // by an administrator, who is likely on the same machine
	peerListen netip.AddrPort
	peer       string   // by other servers
	peers      []string // what that could be, since a machine has many addresses
}

// listen opens the API's port, and works out the server's addresses.
func listen(c Config) (net.Listener, addresses, error) {
	at, err := parseListen(c.Listen, netip.IPv4Unspecified(), defaultPort)
	if err != nil {
		return nil, addresses{}, fmt.Errorf("--listen: %w", err)
	}
	listener, err := net.Listen("tcp", at.String()) // for either wildcard, Go takes both families
	if err != nil {
		return nil, addresses{}, explainListen(err, at, "--listen")
	}
	addrs, err := addressesFor(c, at, listener.Addr().(*net.TCPAddr).AddrPort().Port())
	if err != nil {
		return nil, addresses{}, errors.Join(err, listener.Close())
	}
	return listener, addrs, nil
}

// addressesFor takes the port apart from the address that was asked for, in which it may be 0.
func addressesFor(c Config, asked netip.AddrPort, port uint16) (a addresses, err error) {
	peerPort := asked.Port() + 1
	switch {
	case asked.Port() == 0:
		peerPort = 0
	case asked.Port() == math.MaxUint16 && c.PeerListen == "":
		return a, fmt.Errorf("port %d has none after it for the store: set --peer-listen", port)
	}
	if a.peerListen, err = parseListen(c.PeerListen, asked.Addr(), peerPort); err != nil {
		return a, fmt.Errorf("--peer-listen: %w", err)
	}

	own, hosts := asked.Addr(), c.Advertise
	if own.IsUnspecified() {
		own = netip.AddrFrom4([4]byte{127, 0, 0, 1})
		if len(hosts) == 0 {
			hosts = machineAddresses()
		}
	}
	if len(hosts) == 0 {
		hosts = []string{own.String()}
	}
	for _, host := range hosts {
		addr := withPort(strings.TrimSpace(host), port)
		if err := pki.CheckServer(addr); err != nil {
			return a, fmt.Errorf("--advertise: %w", err)
		}
		a.advertised = append(a.advertised, addr)
	}
	if a.local = a.advertised; !slices.Contains(a.local, withPort(own.String(), port)) {
		a.local = slices.Concat([]string{withPort(own.String(), port)}, a.advertised)
	}

	a.findPeers()
	return a, nil
}

func (a *addresses) findPeers() {
	a.peers = []string{a.peerListen.String()}
	if a.peerListen.Addr().IsUnspecified() {
		a.peers = nil
		for _, addr := range a.advertised {
			host, _, _ := net.SplitHostPort(addr)
			a.peers = append(a.peers, withPort(host, a.peerListen.Port()))
		}
	}
	a.peer = a.peers[0]
}

// reservePeer checks the store's port, or picks one, before the cluster is told
// of it. etcd can listen on a port that is only bound.
func (a *addresses) reservePeer() (release func(), err error) {
	family, at := syscall.AF_INET6, syscall.Sockaddr(&syscall.SockaddrInet6{Addr: a.peerListen.Addr().As16(), Port: int(a.peerListen.Port())})
	if ip := a.peerListen.Addr().Unmap(); ip.Is4() {
		family, at = syscall.AF_INET, &syscall.SockaddrInet4{Addr: ip.As4(), Port: int(a.peerListen.Port())}
	}
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, explainListen(err, a.peerListen, "--peer-listen")
	}
	if err = errors.Join(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1), syscall.Bind(fd, at)); err == nil {
		at, err = syscall.Getsockname(fd)
	}
	switch at := at.(type) {
	case *syscall.SockaddrInet4:
		a.peerListen = netip.AddrPortFrom(a.peerListen.Addr(), uint16(at.Port))
	case *syscall.SockaddrInet6:
		a.peerListen = netip.AddrPortFrom(a.peerListen.Addr(), uint16(at.Port))
	}
	if a.findPeers(); err != nil {
		return nil, errors.Join(explainListen(err, a.peerListen, "--peer-listen"), syscall.Close(fd))
	}
	return func() { _ = syscall.Close(fd) }, nil
}

// sourceTowards returns the address from which this machine reaches the first of
// some servers that is not itself: hypervisors often share one, such as libvirt's bridge's.
func sourceTowards(ctx context.Context, servers []string) netip.Addr {
	for _, server := range servers {
		if conn, err := new(net.Dialer).DialContext(ctx, "udp", server); err == nil { // which sends nothing
			from, to := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr(), conn.RemoteAddr().(*net.UDPAddr).AddrPort().Addr()
			if conn.Close(); from != to {
				return from
			}
		}
	}
	return netip.Addr{}
}

// parseListen reads IP:PORT, and takes the defaults for the parts left out.
func parseListen(s string, ip netip.Addr, port uint16) (netip.AddrPort, error) {
	host, portText, errSplit := net.SplitHostPort(withPort(s, port))
	if host == "localhost" {
		host = "127.0.0.1"
	}
	ip, errIP := netip.ParseAddr(cmp.Or(host, ip.String()))
	n, errPort := strconv.ParseUint(portText, 10, 16)
	if errSplit != nil || errIP != nil || errPort != nil || ip.Zone() != "" {
		return netip.AddrPort{}, fmt.Errorf("%.100q is not an address to listen on: write it as in 192.0.2.1:7460 or :7460", s)
	}
	return netip.AddrPortFrom(ip, uint16(n)), nil
}

func withPort(addr string, port uint16) string {
	if _, _, err := net.SplitHostPort(addr); err == nil {
		return addr
	}
	return net.JoinHostPort(strings.Trim(addr, "[]"), strconv.Itoa(int(port)))
}

// machineAddresses returns those of this machine's addresses that others might reach, IPv4 first.
func machineAddresses() (hosts []string) {
	all, _ := net.InterfaceAddrs() // without them, the caller falls back on loopback
	var v6 []string
	for _, addr := range all {
		switch p, err := netip.ParsePrefix(addr.String()); {
		case err != nil || !p.Addr().IsGlobalUnicast():
		case p.Addr().Is4():
			hosts = append(hosts, p.Addr().String())
		default:
			v6 = append(v6, p.Addr().String())
		}
	}
	hosts = append(hosts, v6...)
	return hosts[:min(len(hosts), maxAdvertised)]
}

func explainListen(err error, at netip.AddrPort, flag string) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("cannot listen on %s, which is in use: stop what uses it, or choose another port with %s", at, flag)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("cannot listen on %s, which is not an address of this machine: correct %s", at, flag)
	}
	return fmt.Errorf("%w: choose another address with %s", err, flag)
}
