package sim

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

const (
	labelled = 0x8847
	// A frame loops if it crosses a link again with the same bytes, or so many
	// links in a row. Torii may try each of 64 roots, and cross six for each.
	mostHops = 512
	// mostCopies for each port of the fabric make a storm.
	mostCopies = 64
)

var (
	everyone = encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	packet   = append([]byte{0x45}, make([]byte, 45)...)
)

// A Trip is what became of a frame.
type Trip struct {
	Arrivals []Arrival
	// Loop has the switches that a copy passed until it was found to loop; nil if none did.
	Loop []string
}

// An Arrival is a copy that reached a host.
type Arrival struct {
	Host  string
	Frame []byte
	// Way has the switches that it passed.
	Way []string
}

// Frames returns a guest's frame for each path that an agent has to another host,
// by what the server has on record; nil if that lacks either.
func (n *Network) Frames(from, to string) (frames [][]byte) {
	tree, paths := n.server.located()
	var ends [2][]fabric.Location
	for i, name := range []string{from, to} {
		far := n.node(name).ports[0].far
		if far == nil {
			return nil
		}
		if _, known := tree.Locate(far.end()); !known {
			return nil
		}
		ends[i] = []fabric.Location{{Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(i + 1)}), At: far.end()}}
	}
	for _, p := range paths.Paths(ends[0], ends[1]) {
		frames = append(frames, slices.Concat(p.Header.Link.Dst[:], p.Header.Link.Src[:], p.Header.Labels.Bytes(), packet))
	}
	return frames
}

// OwnFrame returns one of a host itself, as its edge has rewritten it; nil if either has no address.
func (n *Network) OwnFrame(from, to string) []byte {
	dst, known := n.address(n.node(to).ports[0].far)
	if !known {
		return nil
	}
	return n.ownFrame(from, dst)
}

// Broadcast is [Network.OwnFrame] for all hosts.
func (n *Network) Broadcast(from string) []byte { return n.ownFrame(from, everyone) }

func (n *Network) ownFrame(from string, dst encap.MAC) []byte {
	src, known := n.address(n.node(from).ports[0].far)
	if !known {
		return nil
	}
	return slices.Concat(dst[:], src[:], []byte{0x08, 0x00}, packet)
}

// address returns the one that an edge gives the host at a port.
func (n *Network) address(p *port) (mac encap.MAC, known bool) {
	if p == nil || p.node.kernel == nil {
		return mac, false
	}
	place := p.node.kernel.view.Place
	at := lmac.PMAC{Pod: place.Pod, Position: place.Position, Port: p.number}
	if mac = (lmac.HLMAC{Root: 1, PMAC: at}).MAC(); n.config.Mode.Name == model.ModePortLand {
		mac = at.MAC()
	}
	binary.BigEndian.PutUint16(mac[4:], protocol.HostNumber)
	return mac, place.Pod != 0 && place.Position != 0
}

// Walk follows a frame from a host through the switches' tables. No time passes.
func (n *Network) Walk(from string, frame []byte, hash uint32) Trip {
	w := walk{Network: n, hash: hash}
	for _, s := range n.nodes {
		w.copies += mostCopies * len(s.ports)
	}
	w.copies += mostHops
	if frame != nil {
		w.cross(n.node(from).ports[0], frame)
	}
	return w.Trip
}

type walk struct {
	*Network
	Trip
	hash   uint32
	hops   []hop
	copies int // that may yet be made
}

type hop struct {
	in    *port
	frame []byte
}

func (w *walk) way() (way []string) {
	for _, h := range w.hops {
		way = append(way, h.in.node.name)
	}
	return way
}

func (w *walk) cross(out *port, frame []byte) {
	if w.Loop != nil || !out.works() {
		return
	}
	in := out.far
	if in.node.host {
		w.Arrivals = append(w.Arrivals, Arrival{in.node.name, frame, w.way()})
		return
	}
	again := slices.ContainsFunc(w.hops, func(h hop) bool { return h.in == in && bytes.Equal(h.frame, frame) })
	w.hops = append(w.hops, hop{in, frame})
	defer func() { w.hops = w.hops[:len(w.hops)-1] }()
	if w.copies--; again || w.copies < 0 || len(w.hops) > mostHops {
		w.Loop = w.way()
		return
	}
	if frame = w.admit(in, frame); frame == nil {
		return
	}
	k := in.node.kernel
	for _, exit := range k.machine.Forward(in.number, frame, w.hash) {
		if k.port(exit.Port).Alive {
			w.cross(in.node.numbered[exit.Port], exit.Frame)
		}
	}
}

// admit does what a switch does before its mode sees a frame. It returns nil for a drop.
func (n *Network) admit(in *port, frame []byte) []byte {
	k := in.node.kernel
	if k == nil || k.machine == nil {
		return nil
	}
	switch k.port(in.number).Side {
	case protocol.Up, protocol.Down:
		return frame
	case protocol.Host:
		own, known := n.address(in)
		switch {
		case !known:
		case binary.BigEndian.Uint16(frame[12:]) == labelled, bytes.Equal(frame[7:10], own[1:4]):
			return frame
		case encap.MAC(frame) == everyone && !protocol.IsHostsOwn(encap.MAC(frame[6:])): // a switch's may pass for a host's own
			return slices.Concat(frame[:6], own[:], frame[12:])
		}
	}
	return nil
}

// port returns the zero port if there is none with the number.
func (k *kernel) port(number uint8) protocol.Port {
	if i := slices.IndexFunc(k.view.Ports, func(p protocol.Port) bool { return p.Number == number }); i >= 0 {
		return k.view.Ports[i]
	}
	return protocol.Port{}
}
