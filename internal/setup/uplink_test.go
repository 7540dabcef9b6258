package setup

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestPickUplink(t *testing.T) {
	nic := func(name, kind, address, master string) device {
		a, _ := netip.ParseAddr(address)
		return device{name: name, kind: kind, ethernet: true, up: true, address: a, master: master}
	}
	clutter := []device{
		{name: "wg0", kind: "wireguard", up: true, address: netip.MustParseAddr("10.9.0.1")},
		{name: "spare", kind: "device", ethernet: true, address: netip.MustParseAddr("10.8.0.1")},
		nic("virbr0", "bridge", "192.168.122.1", ""), nic("vnet0", "tuntap", "", "virbr0"), nic("vif1.0", "device", "", "virbr0"),
		nic("docker0", "bridge", "172.17.0.1", ""), nic("veth1", "veth", "", "docker0"),
	}
	eth0 := []device{nic("eth0", "device", "192.0.2.1", "")}
	bridged := []device{nic("br0", "bridge", "198.51.100.1", ""), nic("bond0", "bond", "", "br0")}

	for _, tt := range []struct {
		devices             []device
		chosen, want, fault string
	}{
		{devices: eth0, want: "eth0"},
		{devices: bridged, want: "br0"},
		{fault: "no device looks like an uplink"},
		{devices: slices.Concat(eth0, bridged), fault: "eth0 (192.0.2.1) or br0 (198.51.100.1)"},
		{devices: slices.Concat(eth0, bridged), chosen: "br0", want: "br0"},
		{chosen: "docker0", want: "docker0"},
		{devices: eth0, chosen: "eth9", fault: `no device "eth9"`},
		{devices: bridged, chosen: "bond0", fault: "no IPv4 address: give --uplink the device that reaches the other hosts: br0"},
		{chosen: "wg0", fault: "not an Ethernet device"},
		{chosen: "spare", fault: "is down"},
	} {
		got, err := pickUplink(slices.Concat(clutter, tt.devices), tt.chosen)
		if got != tt.want || (err != nil) != (tt.fault != "") || err != nil && !strings.Contains(err.Error(), tt.fault) {
			t.Errorf("%q among %v: got %q and %v, want %q and %q", tt.chosen, tt.devices, got, err, tt.want, tt.fault)
		}
	}
}
