package datapath

import (
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"weft/encap"
	"weft/internal/model"
	"weft/lmac"
)

// An Audience is a multicast group for which the switches could have a tree.
type Audience struct {
	Network model.NetworkName
	Group   netip.Addr
	// Hosts has the pod, position and port of each, in the order of their ids. Sender has this host's.
	Hosts, Sender string
}

// Audiences returns those of the last Sync that a guest here could send to.
func (d *Datapath) Audiences() []Audience { return d.audiences }

// LeaseTrees lets the programs use the trees of the last Sync until a time, as [Now] tells it.
func (d *Datapath) LeaseTrees(until time.Duration) error {
	return d.tables.treeLease.put(map[uint32]uint64{0: uint64(until)})
}

// treeFor returns the tree that has been granted for just these members, or 0.
//
// Only hosts with one uplink take part. Path health can't see a tree, so it could
// not move one off a dead uplink.
func (c *program) treeFor(s State, n *network, group netip.Addr, m bpfMembers) uint32 {
	if !s.View.Fabric.Replicates() || n.members.Slots == (bpfMembers{}).Slots {
		return 0
	}
	// All senders should name the same hosts, so that they share the tree.
	if m.Slots != (bpfMembers{}).Slots || slices.Contains(n.rest.Listening, s.Self) {
		m.add(bpfPlace{Host: uint16(s.Self)})
	}
	if _, partial := s.View.Partial[n.Name]; partial {
		group = model.AllMulticast
	}
	var (
		ids     []model.HostID
		others  int
		through *Path
	)
	for i, word := range m.Hosts {
		for ; word != 0; word &= word - 1 {
			id := model.HostID(64*i + bits.TrailingZeros64(word))
			if ids = append(ids, id); id == s.Self {
				continue
			}
			if s.Routes[id] == nil || s.Routes[id].only == nil {
				return 0
			}
			through, others = s.Routes[id].only, others+1
		}
	}
	if others < 2 {
		return 0
	}
	hosts := make([]byte, 0, 3*len(ids))
	for _, id := range ids {
		address := through.Header.Link.Src
		if id != s.Self {
			address = s.Routes[id].only.Header.Link.Dst
		}
		hosts = append(hosts, address[1:4]...)
	}
	a := Audience{n.Name, group, string(hosts), string(through.Header.Link.Src[1:4])}
	if c.wished[a] = true; len(c.treePath) == 0 {
		c.treePath[0] = pathEntry(treePath(*through))
	}
	return s.Trees[a]
}

// treePath turns a path to any host into the one for all trees.
func treePath(p Path) Path {
	link, envelope := p.Header.Link, p.Header.Envelope
	link.Dst, envelope.Dst = lmac.TreeMAC(0), lmac.TreeAddress
	envelope.SrcPort = FirstPathPort - 1 // its packets say nothing of any path's health
	return Path{Ifindex: p.Ifindex, Header: encap.Template{Link: link, Envelope: envelope}, Local: p.Local, Remote: lmac.TreeAddress}
}
