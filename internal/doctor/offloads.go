package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// wanted are the offloads without which every packet costs the processor more.
var wanted = []struct {
	feature, flag string
	// A veth has no hardware to gain by these, and software switches need some of them off.
	hardware bool
}{
	{"rx-checksum", "rx", false},
	{"tx-scatter-gather", "sg", false},
	{"rx-gro", "gro", true},
	{"tx-generic-segmentation", "gso", true},
	{"tx-checksum-ip-generic", "tx", true},
	{"tx-checksum-ipv4", "tx", true},
	{"tx-tcp-segmentation", "tso", true},
	{"tx-udp_tnl-segmentation", "tx-udp_tnl-segmentation", true},
}

// Offloads checks an uplink, or the NICs beneath it.
func Offloads(uplink string) (all []Finding, err error) {
	links, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("listing this host's devices: %w", err)
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("reading the offloads of %s: %w", uplink, err)
	}
	defer tool.Close()
	for _, link := range links {
		if link.Attrs().Name != uplink {
			continue
		}
		for _, nic := range nicsOf(link, links) {
			features, _ := tool.FeaturesWithState(nic.Attrs().Name) // the agent warns of a device that has gone
			all = append(all, judgeOffloads(nic.Attrs().Name, nic.Type() != "veth", features)...)
		}
	}
	return all, nil
}

// nicsOf returns the devices beneath a VLAN device, a bond or a bridge, and any other itself.
func nicsOf(upper netlink.Link, all []netlink.Link) (nics []netlink.Link) {
	kind := upper.Type()
	if kind != "vlan" && kind != "bond" && kind != "bridge" {
		return []netlink.Link{upper}
	}
	for _, link := range all {
		a := link.Attrs()
		guest := link.Type() == "tuntap" || link.Type() == "veth" || strings.HasPrefix(a.Name, "vif")
		if a.MasterIndex == upper.Attrs().Index && !guest || kind == "vlan" && upper.Attrs().NetNsID < 0 && a.Index == upper.Attrs().ParentIndex {
			nics = append(nics, nicsOf(link, all)...)
		}
	}
	return nics
}

func judgeOffloads(device string, hardware bool, features map[string]ethtool.FeatureState) (all []Finding) {
	var off []string
	for _, w := range wanted {
		if f := features[w.feature]; f.Available && !f.Active && !f.Requested && (hardware || !w.hardware) {
			off = append(off, w.flag)
		}
	}
	if off = slices.Compact(off); off != nil {
		all = append(all, Finding{
			Code: offload, Message: fmt.Sprintf("%s has offloads turned off, which slows guests' traffic: %s", device, strings.Join(off, ", ")),
			Remedy: fmt.Sprintf("run 'ethtool -K %s %s on', unless they are off for a fault of its driver", device, strings.Join(off, " on ")),
		})
	}
	if features["rx-lro"].Active {
		all = append(all, Finding{
			Code: offload, Message: device + " has LRO on, which merges packets in a way that can't be undone for forwarding",
			Remedy: fmt.Sprintf("run 'ethtool -K %s lro off'", device),
		})
	}
	return all
}
