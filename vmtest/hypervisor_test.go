package vmtest

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"weft/encap"
	"weft/vmtest/internal/rig"
)

// hostSide returns a device's MAC and every address of its host, as the host's stack knows them.
func hostSide(t *testing.T, h *rig.Host, device string) (mac encap.MAC, ips []netip.Addr) {
	t.Helper()
	h.Sh(t, "ip address add fe80::1/64 nodad dev "+device)
	h.Do(t, func() error {
		dev, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		mac = encap.MAC(dev.HardwareAddr)
		addresses, err := net.InterfaceAddrs()
		for _, a := range addresses {
			ips = append(ips, netip.MustParsePrefix(a.String()).Addr())
		}
		return err
	})
	return mac, append(ips, rig.Everyone.IPs()...)
}

func TestDatapathKeepsGuestsFromTheHypervisor(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		// A plain network has no source check to stop a frame early.
		c.Apply(t, twins)
		c.Apply(t, plain)
		here, there := c.Hosts[0], c.Hosts[1]
		services := []rig.Socket{here.UDP(t, netip.IPv6Unspecified(), rig.DiscardPort), there.UDP(t, netip.IPv6Unspecified(), rig.DiscardPort)}
		addresses := c.Port(t, "acme/web/a")

		for _, network := range []string{"acme/web", "initech/lan"} {
			guest, peer := here.TAP(t, network+"/a"), there.TAP(t, network+"/b")
			c.Settle(t)
			from := addresses.WithMAC(guest.MAC)
			tapMAC, ips := hostSide(t, here, guest.Device)
			for _, ip := range append(ips, there.Address) {
				guest.Send(t, from.WhoHas(t, ip))
				for _, mac := range []encap.MAC{tapMAC, peer.MAC, rig.Everyone.MAC} {
					guest.Send(t, from.Datagram(t, mac, ip, "from a guest"))
				}
			}
			last := from.Datagram(t, peer.MAC, addresses.IPv4, "last")
			guest.Send(t, last)
			peer.Until(t, last)

			silenced := here.Drops(t, guest.Path, "from-host")
			to := netip.AddrPortFrom(rig.Everyone.IPv6.WithZone(indexOf(t, here, guest.Device)), rig.DiscardPort+1)
			_, _ = services[0].WriteToUDPAddrPort([]byte("from the host"), to) // it may hear of the drop
			rig.Eventually(t, "the host's datagram is dropped", func() bool { return here.Drops(t, guest.Path, "from-host") > silenced })
			if frames := guest.Drain(t); len(frames) > 0 {
				t.Errorf("%s received %d frames, such as\n%s", guest.Path, len(frames), frames[0])
			}
		}

		// Without weft, such a frame does arrive. It must be the first to.
		for i, h := range []*rig.Host{here, there} {
			bare := h.UnattachedTAP(t, addresses)
			h.Sh(t, "ip link set up dev "+bare.Device)
			mac, _ := hostSide(t, h, bare.Device)
			bare.Send(t, bare.Datagram(t, mac, h.Address, "unguarded"))
			if got := services[i].Receive(t); string(got) != "unguarded" {
				t.Errorf("the stack of %s received %q", h.Name, got)
			}
		}
	})
}

// indexOf returns a device's index, which names it in an address's zone from any namespace.
func indexOf(t *testing.T, h *rig.Host, device string) string {
	t.Helper()
	return strings.TrimSpace(h.Sh(t, "cat /sys/class/net/"+device+"/ifindex"))
}
