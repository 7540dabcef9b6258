package vmtest

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// replaceWithKernelVXLAN takes weft off host2, and joins its guest to host1 by
// a bridge and an ordinary VXLAN device.
func replaceWithKernelVXLAN(t *testing.T, c *rig.Cluster, g *rig.Guest) {
	t.Helper()
	networks, err := lab.Query[[]struct{ VNI int }](rig.Context(t), c.Server.Node, "get", "networks", "acme/web")
	rig.Check(t, err)
	host := c.Hosts[1]
	host.Agent.Stop(t)
	host.Weft(t, "reset", "--force")
	host.Sh(t, fmt.Sprintf(`ip link add vxlan0 type vxlan id %d remote %s dstport 4789 dev %s
		ip link add br1 up type bridge mcast_snooping 0
		ip link set vxlan0 up master br1
		ip link set %s up master br1`, networks[0].VNI, c.Hosts[0].Address, host.Uplink, g.Device))
	rig.Check(t, host.AwaitLinks(rig.Context(t)))
	rig.Check(t, g.AwaitLinks(rig.Context(t)))
}

func TestDatapathTalksToAKernelVXLANDevice(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		a, b := c.Hosts[0].TAPGuest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
		replaceWithKernelVXLAN(t, c, b)
		talk(t, b, a)
	})
}

func TestTsharkReadsTheFabric(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Wire: true})
	c.Apply(t, twins)
	for _, h := range c.Hosts {
		h.SetOffloads(t, h.Uplink, "tx off") // finishes the checksums, as a NIC would
	}
	a, b := c.Hosts[0].TAPGuest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	// Random bytes on random ports would be taken for other protocols. No tunnel has these for its source.
	for _, g := range []*rig.Guest{a, b} {
		g.Sh(t, "echo 30000 30999 >/proc/sys/net/ipv4/ip_local_port_range")
	}
	c.Hosts[1].Sh(t, "echo 49152 65535 >/proc/sys/net/ipv4/ip_local_port_range") // for its VXLAN device
	capture := c.Node(t, "leaf1").Capture(t, "host1", lab.In|lab.Out)
	talk(t, a, b)
	replaceWithKernelVXLAN(t, c, b)
	b.Sh(t, "ip neighbour flush all")
	talk(t, b, a)
	frames := capture.Frames(t, isVXLAN)

	report := c.Hosts[0].Sh(t, `tshark -n -r `+rig.Pcap(t, frames)+` \
		-o ip.check_checksum:true -o udp.check_checksum:true -o tcp.check_checksum:true \
		-o tcp.analyze_sequence_numbers:false -d tcp.port==30000-30999,echo -d udp.port==30000-30999,echo \
		-T fields -e frame.protocols -e _ws.expert`)
	rig.Mentions(t, report, "vxlan:eth:ethertype:arp", "vxlan:eth:ethertype:ip:tcp", "vxlan:eth:ethertype:ipv6:udp")
	read := 0
	for line := range strings.Lines(report) {
		read++
		// How TCP fared is no matter of format.
		if !strings.Contains(line, ":udp:vxlan:eth") || complaint.MatchString(tcpRemark.ReplaceAllString(line, "")) {
			t.Fatalf("tshark says of frame %d: %s", read, line)
		}
	}
	if read != len(frames) {
		t.Errorf("tshark read %d of %d frames", read, len(frames))
	}
}

var (
	complaint = regexp.MustCompile(`\((Warning|Error)/`)
	tcpRemark = regexp.MustCompile(`\(Warning/Sequence\)`)
)

func TestTunnelPortThatIsTakenCanBeChanged(t *testing.T) {
	c := rig.New(t, rig.Options{KernelReceive: true})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	host.Sh(t, "ip link add theirs up type vxlan id 1 dstport 4790")

	c.Weft(t, "fabric", "set", "--vxlan-port", "4790")
	awaitWarning(t, host, "not-programmed", "UDP port 4790 is in use", "weft fabric set --vxlan-port")
	host.Fails(t, 1, "weft", "status")

	c.Weft(t, "fabric", "set", "--vxlan-port", "4791")
	c.Settle(t)
	talk(t, a, b)
}
