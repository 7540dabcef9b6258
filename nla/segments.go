package nla

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/bridge"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/joiner"
	"weft/nla/internal/underlay"
)

// A segment is a real one that this host may join a network to.
type segment struct {
	datapath.Segment // only Network, if the device can't be used
	vni              encap.VNI
	host             model.HostID
	rank             int
	trouble          string
}

// segments never change once they are shared.
type segments []segment

// surveySegments looks at the devices that networks name for this host. The caller holds mu.
func (a *agent) surveySegments(view *model.View) {
	var now segments
	var taken []datapath.Segment
	for _, name := range slices.Sorted(maps.Keys(view.Networks)) {
		n := view.Networks[name]
		rank := slices.Index(n.Physical.Hosts, a.name)
		if rank < 0 {
			continue
		}
		s := segment{Segment: datapath.Segment{Network: name}, vni: n.VNI, host: view.Hosts[a.name].ID, rank: rank}
		link, err := a.segmentDevice(view, n.Physical.Interface)
		if err == nil {
			s.Ifindex = link.Attrs().Index
			if s.Slot = a.datapath.SegmentSlot(s.Ifindex, taken); s.Slot == 0 {
				err = errors.New("this host has too many")
			} else if link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
				err = fmt.Errorf("%s is down", n.Physical.Interface)
			}
			taken = append(taken, s.Segment)
		}
		if err != nil {
			s.trouble = fmt.Sprintf("this host can't join network %s to its physical segment: %v", name, err)
		}
		now = append(now, s)
	}
	if old := a.segments.Load(); old == nil || !slices.Equal(*old, now) {
		a.segments.Store(&now)
		select {
		case a.segmentsChanged <- struct{}{}:
		default:
		}
	}
}

// segmentDevice finds a device that the host can do without: its own stack gets nothing from it afterwards.
func (a *agent) segmentDevice(view *model.View, name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("it has no device %q", name)
	}
	attrs := link.Attrs()
	_, guests := a.roster.Load().ByDevice(attrs.Index)
	switch {
	case guests || datapath.IsOwnDevice(attrs.Name) || attrs.EncapType != "ether":
		return nil, fmt.Errorf("%s is no Ethernet device of its own", name)
	case attrs.MasterIndex != 0:
		return nil, fmt.Errorf("%s is a member of a bridge or a bond: name that instead", name)
	}
	if addrs, _ := underlay.Addresses(link); len(addrs) > 0 {
		return nil, fmt.Errorf("%s has the host's address %s, which would be cut off", name, addrs[0])
	}
	for _, pool := range view.Pools {
		if pool.Interface == name {
			return nil, fmt.Errorf("%s is the interface of public pool %s", name, pool.Name)
		}
	}
	devices, err := bridge.List()
	if err != nil {
		return nil, err
	}
	if devices.VNI(attrs.Index) != 0 {
		return nil, fmt.Errorf("%s is a network's bridge", name)
	}
	for _, other := range devices {
		if o := other.Attrs(); o.ParentIndex == attrs.Index && o.NetNsID < 0 && other.Type() != "veth" {
			return nil, fmt.Errorf("%s also carries the frames of %s: name a VLAN device on it instead", name, o.Name)
		}
	}
	return link, nil
}

// join takes part in choosing each segment's joiner, until ctx ends. It waits for nothing else in the agent.
func (a *agent) join(ctx context.Context) {
	link := a.datapath.SlowPath()
	ticker := time.NewTicker(joiner.Tick)
	defer ticker.Stop()
	var candidates map[segment]*joiner.Candidate
	for tick := (<-chan time.Time)(nil); ; {
		select {
		case <-tick:
		case <-a.segmentsChanged:
			old := candidates
			candidates, tick = map[segment]*joiner.Candidate{}, nil
			for _, s := range *a.segments.Load() {
				if candidates[s], tick = old[s], ticker.C; old[s] == nil {
					candidates[s] = &joiner.Candidate{Host: s.host, Rank: s.rank}
				}
			}
		case <-ctx.Done():
			return
		}
		connected := slices.ContainsFunc(a.uplinks().all(), func(u *underlay.State) bool { return u.Trouble == nil })
		for s, c := range candidates {
			last := link.LastBeacon(s.vni)
			news := joiner.News{Term: last.Term, Heard: last.Heard, Tunnelled: last.Tunnelled, Own: last.Slot == s.Slot}
			do := c.Step(datapath.Now(), connected && s.trouble == "", news, func(rival model.HostID) bool { return a.prevails(s.Network, rival) })
			// What can't be written is lost with the link, which the agent repairs.
			if do.Beacon != 0 {
				_ = link.SendBeacon(s.vni, s.Slot, s.host, do.Beacon)
			}
			if do.Announce {
				for _, mac := range presentMACs(a.view(), s.Network) {
					_ = link.Deliver(s.Slot, reverseARP(mac))
				}
			}
		}
	}
}

// prevails reports whether this host reaches most of a network's hosts, but not a rival.
func (a *agent) prevails(network model.NetworkName, rival model.HostID) bool {
	view := a.view()
	hosts := hostsIn(view, network)
	for _, name := range view.Networks[network].Physical.Hosts {
		hosts[name] = true
	}
	answering := a.pilot.answering(func(h model.Host) bool { return hosts[h.Name] })
	return !slices.Contains(answering, rival) && 2*(1+len(answering)) > len(hosts)
}

// presentMACs lists the MACs that a segment's switches should find behind its joiner.
func presentMACs(view *model.View, network model.NetworkName) (macs []encap.MAC) {
	if view.Networks[network].HasGateway(view.RoutersByNetwork()[network]) {
		macs = append(macs, model.GatewayMAC)
	}
	for name, p := range view.Ports {
		if name.Network() == network && p.Binding.Bound() {
			macs = append(macs, p.MAC)
		}
	}
	return macs
}

// reverseARP returns the frame by which hypervisors tell switches where a MAC is, because nothing answers it (RFC 903).
func reverseARP(mac encap.MAC) []byte {
	const request = 3
	buf := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, // these are well-formed
		&layers.Ethernet{SrcMAC: mac[:], DstMAC: layers.EthernetBroadcast, EthernetType: unix.ETH_P_RARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: request,
			SourceHwAddress: mac[:], SourceProtAddress: net.IPv4zero.To4(), DstHwAddress: mac[:], DstProtAddress: net.IPv4zero.To4(),
		})
	return buf.Bytes()
}
