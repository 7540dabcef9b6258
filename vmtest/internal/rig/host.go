package rig

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"weft/encap"
	"weft/internal/lab"
)

// guestPrefix begins the name of each guest's device on its host.
const guestPrefix = "guest"

// A Host is a hypervisor. Its underlay address is Address.
type Host struct {
	Node
	Agent  *Daemon
	Uplink string // lab.NIC, or a device on top of that

	earlier []drop // those of earlier tests
}

// A Port is what a guest knows of its port.
type Port struct {
	Path       string // as in acme/web/web1
	MAC        encap.MAC
	IPv4, IPv6 netip.Addr // the first of each, if any
	MTU        int
	Addresses  []netip.Prefix
}

func portOf(p lab.Port) Port {
	port := Port{Path: string(p.Name), MAC: p.MAC, MTU: p.MTU, Addresses: p.Addresses}
	for _, a := range slices.Backward(p.Addresses) {
		if a.Addr().Is4() {
			port.IPv4 = a.Addr()
		} else {
			port.IPv6 = a.Addr()
		}
	}
	return port
}

// IPs returns the port's first address of each family.
func (p Port) IPs() []netip.Addr { return []netip.Addr{p.IPv4, p.IPv6} }

// IPLike returns the port's address of the same family as ip.
func (p Port) IPLike(ip netip.Addr) netip.Addr {
	if ip.Is4() {
		return p.IPv4
	}
	return p.IPv6
}

func (p Port) forLab() lab.Port { return lab.Port{MAC: p.MAC, Addresses: p.Addresses, MTU: p.MTU} }

// A Guest is a network namespace, with its port's MAC, addresses and
// MTU on the device lab.NIC.
type Guest struct {
	Node
	Port
	Device string // on the host
}

// Guest adds a guest on a veth, and attaches it.
func (h *Host) Guest(t testing.TB, port string) *Guest {
	t.Helper()
	g := h.UnattachedGuest(t, h.cluster.Port(t, port))
	h.Attach(t, port, g.Device)
	Check(t, g.AwaitLinks(Context(t)))
	return g
}

// UnattachedGuest adds a guest that weft knows nothing of, and whose device is down.
func (h *Host) UnattachedGuest(t testing.TB, port Port) *Guest {
	t.Helper()
	c, device := h.cluster, h.cluster.nextDevice()
	vm, err := c.Lab.AddVM(device, h.Node.Node, port.forLab())
	Check(t, err)
	c.cleanup(t, func() { Check(t, vm.Remove()) })
	return &Guest{Node{vm, c}, port, device}
}

func (c *Cluster) nextDevice() string {
	c.devices++
	return fmt.Sprint(guestPrefix, c.devices)
}

// Attach runs weft port attach, and detaches the port when the test ends.
func (h *Host) Attach(t testing.TB, port, device string, flags ...string) {
	t.Helper()
	_, err := h.Output(Context(t), "weft", append([]string{"port", "attach", port, "--dev", device}, flags...)...)
	Check(t, err)
	c := h.cluster
	c.cleanup(t, func() {
		if !c.spoiled || t != c.user {
			// This fails if the test has detached the port itself. Any other
			// failure leaves a port in use, which the next apply reports.
			_, _ = h.Output(Context(t), "weft", "port", "detach", port)
		}
	})
}

// Warning returns the message and the remedy of the agent's warning with a
// code, or "" if it has none.
func (h *Host) Warning(t testing.TB, code string) string {
	t.Helper()
	for _, w := range h.Status(t).Warnings {
		if w.Code == code {
			return w.Message + ": " + w.Remedy
		}
	}
	return ""
}

// Status is the result of weft status.
type Status struct {
	Programmed  bool
	Connected   bool
	ReceivePath string `json:"receive_path"`
	Warnings    []struct{ Code, Message, Remedy string }
	Ports       []struct {
		Name, Device    string
		Forwarding      bool
		SentPackets     uint64 `json:"sent_packets"`
		SentBytes       uint64 `json:"sent_bytes"`
		ReceivedPackets uint64 `json:"received_packets"`
		ReceivedBytes   uint64 `json:"received_bytes"`
	}
}

// Status asks the agent how it is, which need not be well.
func (h *Host) Status(t testing.TB) Status {
	t.Helper()
	var status Status
	out, err := h.Output(Context(t), "weft", "status", "-o", "json")
	if json.Unmarshal([]byte(out), &status) != nil {
		t.Fatalf("weft status printed %q: %v", out, err)
	}
	return status
}

type drop struct {
	Port, Reason string
	Packets      int
}

// Drops counts the frames that the host has dropped during this test, of one
// port and for one reason. An empty port or reason stands for any.
func (h *Host) Drops(t testing.TB, port, reason string) int {
	t.Helper()
	total := 0
	for _, d := range h.dropsEver(t) {
		if (port != "" && d.Port != port) || (reason != "" && d.Reason != reason) {
			continue
		}
		total += d.Packets
		for _, old := range h.earlier {
			if old.Port == d.Port && old.Reason == d.Reason {
				total -= old.Packets
			}
		}
	}
	return total
}

// ExpectDrops waits until [Host.Drops] counts exactly so many.
func (h *Host) ExpectDrops(t testing.TB, port, reason string, want int) {
	t.Helper()
	var got int
	Eventually(t, fmt.Sprintf("%s has dropped %d frames of %s as %s", h.Name, want, port, reason), func() bool {
		got = h.Drops(t, port, reason)
		return got >= want
	})
	if got != want {
		t.Fatalf("%s has dropped %d frames of %s as %s, want %d", h.Name, got, port, reason, want)
	}
}

func (h *Host) dropsEver(t testing.TB) []drop {
	t.Helper()
	drops, err := lab.Query[[]drop](Context(t), h.Node.Node, "drops")
	Check(t, err)
	return drops
}
