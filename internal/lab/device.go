package lab

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The functions in this file act on the namespace that they are called in.

// addVeth makes a veth, and its other end on the node peer. Both are down.
func addVeth(name string, peer *Node, peerName string, mtu int) error {
	ns, err := netns.GetFromPath(peer.namespace())
	if err != nil {
		return err
	}
	defer ns.Close()
	veth := netlink.NewVeth(attrs(name, mtu))
	veth.PeerName, veth.PeerNamespace = peerName, netlink.NsFd(ns)
	return addDevice(veth)
}

// addBridge makes a bridge that is up, and has the given ports.
func addBridge(name string, mtu int, ports ...string) error {
	snooping := false // there is no querier
	bridge := &netlink.Bridge{LinkAttrs: attrs(name, mtu), MulticastSnooping: &snooping}
	if err := addDevice(bridge); err != nil {
		return err
	}
	return enslave(bridge, ports...)
}

func attrs(name string, mtu int) netlink.LinkAttrs {
	a := netlink.NewLinkAttrs()
	a.Name, a.MTU = name, mtu
	return a
}

func addDevice(dev netlink.Link) error {
	err := netlink.LinkAdd(dev)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("this kernel has no %s devices: load their module, or use another kernel", dev.Type())
	} else if err != nil {
		return fmt.Errorf("making %s: %w", dev.Attrs().Name, err)
	}
	return nil
}

// enslave gives ports to master, and sets them all up.
func enslave(master netlink.Link, ports ...string) error {
	for _, port := range ports {
		err := withDevice(port, func(dev netlink.Link) error {
			return errors.Join(netlink.LinkSetMaster(dev, master), netlink.LinkSetUp(dev))
		})
		if err != nil {
			return err
		}
	}
	return netlink.LinkSetUp(master)
}

func withDevice(name string, f func(netlink.Link) error) error {
	dev, err := netlink.LinkByName(name)
	if err == nil {
		err = f(dev)
	}
	if err != nil {
		return fmt.Errorf("device %s: %w", name, err)
	}
	return nil
}

// setUp gives a device addresses, usable at once, and sets it up.
func setUp(name string, addresses ...netip.Prefix) error {
	return withDevice(name, func(dev netlink.Link) error {
		for _, a := range addresses {
			if err := netlink.AddrReplace(dev, &netlink.Addr{IPNet: ipNet(a), Flags: unix.IFA_F_NODAD}); err != nil {
				return err
			}
		}
		return netlink.LinkSetUp(dev)
	})
}

// checkLinks fails unless every device works, and, with ipv6, every address too.
func checkLinks(ipv6 bool) error {
	devices, err := netlink.LinkList()
	if err != nil {
		return err
	}
	for _, dev := range devices {
		// Asking for the one device makes newer kernels catch up on it.
		err := withDevice(dev.Attrs().Name, func(dev netlink.Link) error {
			if state := dev.Attrs().OperState; state != netlink.OperUp && state != netlink.OperUnknown {
				return fmt.Errorf("its state is %s", state)
			}
			return nil
		})
		// A machine's modules may put idle tunnels into every namespace.
		if err != nil && dev.Attrs().Flags&net.FlagUp != 0 {
			return err
		}
	}
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_V6)
	for _, a := range addresses {
		if ipv6 && a.Flags&unix.IFA_F_TENTATIVE != 0 {
			return fmt.Errorf("the address %s is tentative", a.IP)
		}
	}
	return err
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// setWireMode makes a veth segment what it sends. Otherwise it hands over
// 64 kB at a time, which hides faults that a cable would show. With gro, it
// merges what it receives, as a host's NIC does.
func setWireMode(name string, gro bool) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.FeatureNames(name)
	if err != nil {
		return fmt.Errorf("reading the offloads of %s: %w", name, err)
	}
	want := map[string]bool{"rx-gro": gro}
	for feature := range features {
		if strings.HasSuffix(feature, "-segmentation") {
			want[feature] = false
		}
	}
	return tool.Change(name, want)
}

func setOffloads(name string, features map[string]bool) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return tool.Change(name, features)
}

// addIdle makes a device that is up, and leads nowhere. Not all kernels have dummy devices.
func addIdle(name string) error {
	veth := netlink.NewVeth(attrs(name, 0))
	veth.PeerName = fmt.Sprintf("idle-%08x", crc32.ChecksumIEEE([]byte(name)))
	if err := addDevice(veth); err != nil {
		return err
	}
	return errors.Join(setUp(name), setUp(veth.PeerName))
}

// loadMPLS has the kernel load its module, as it does for a socket of a family that it lacks.
func loadMPLS() error {
	if fd, err := unix.Socket(unix.AF_MPLS, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		unix.Close(fd)
	}
	if _, err := os.Stat("/proc/sys/net/mpls"); err != nil {
		return errors.New("this kernel does not route MPLS: load the module mpls_router, or use Open vSwitch")
	}
	return nil
}

// sysctl applies settings written as path=value.
func sysctl(settings ...string) error {
	for _, setting := range settings {
		path, value, _ := strings.Cut(setting, "=")
		if err := os.WriteFile("/proc/sys/"+path, []byte(value), 0); err != nil {
			return err
		}
	}
	return nil
}

// sysctlIfPresent applies a setting that only some kernels have.
func sysctlIfPresent(setting string) error {
	if err := sysctl(setting); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
