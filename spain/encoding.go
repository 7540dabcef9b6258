package spain

import (
	"bufio"
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"weft/fabric"
)

// An encoded plan is its format, the digest of its graph, and then deflated
// varints: the settings, the last id, each VLAN's id and links, and each pair's
// VLANs. It holds no paths, since a VLAN has only one for a pair.
const format = 1

// A digest tells graphs apart. Hosts and MACs don't count.
type digest [8]byte

func (g *graph) digest() digest {
	h := sha256.New()
	fmt.Fprintf(h, "%q %d", g.names, g.edges)
	for _, cable := range g.cables {
		fmt.Fprintf(h, "%q", upright(cable))
	}
	return digest(h.Sum(nil))
}

// Encode returns the plan in a compact form, which means something only together with its topology.
func (p *Plan) Encode() []byte {
	var body []byte
	put := func(numbers ...int) {
		for _, n := range numbers {
			body = binary.AppendUvarint(body, uint64(n))
		}
	}
	put(int(p.settings.paths), int(p.settings.firstVLAN), int(p.settings.lastVLAN), int(p.lastID), len(p.VLANs))
	for i, f := range p.forests {
		put(int(p.VLANs[i].ID), len(f.links))
		var last link
		for _, l := range f.links {
			put(int(l - last))
			last = l
		}
	}
	for pair := range p.graph.pairCount() {
		routes := p.routes[p.starts[pair]:p.starts[pair+1]]
		put(len(routes))
		for _, i := range routes {
			put(int(i))
		}
	}
	out := bytes.NewBuffer(append([]byte{format}, p.digest[:]...))
	w, _ := flate.NewWriter(out, flate.DefaultCompression) // it fails only for a bad level
	_, _ = w.Write(body)                                   // and a buffer takes all
	_ = w.Close()
	return out.Bytes()
}

var errDamaged = errors.New("the plan is damaged")

// Decode undoes [Plan.Encode]. The topology may differ from the plan's in its
// order, its MACs and its hosts, as long as the same switches are edges.
func Decode(t fabric.Topology, data []byte) (*Plan, error) {
	if faults := t.Check(); len(faults) > 0 {
		return nil, errors.New(faults[0].Message)
	}
	p := newPlan(t, newGraph(t))
	if len(data) == 0 || data[0] != format {
		return nil, errors.New("the plan is missing, or in a format that this release does not know")
	}
	body, ok := bytes.CutPrefix(data[1:], p.digest[:])
	if !ok {
		return nil, errors.New("the plan is for another topology")
	}
	r := &numberReader{from: bufio.NewReader(flate.NewReader(bytes.NewReader(body)))}
	p.settings = settings{uint16(r.next(1, fabric.MaxPaths)), uint16(r.next(1, maxVLAN)), uint16(r.next(1, maxVLAN))}
	p.lastID = uint16(r.next(0, maxVLAN))
	if !p.decodeVLANs(r) || !p.decodeRoutes(r) {
		return nil, errDamaged
	}
	return p, nil
}

func (p *Plan) decodeVLANs(r *numberReader) bool {
	for range r.next(1, maxVLAN) {
		id, f, l := r.next(1, maxVLAN), newForest(p.graph), 0
		for range r.next(0, len(p.graph.names)-1) {
			if l += r.next(0, len(p.graph.ends)-1-l); r.failed || !f.add(link(l)) {
				return false
			}
		}
		p.addVLAN(uint16(id), f)
	}
	return !r.failed && p.forests[0].spans()
}

func (p *Plan) decodeRoutes(r *numberReader) bool {
	for from, to := range p.graph.eachPair {
		for range r.next(1, fabric.MaxPaths) {
			i := r.next(0, len(p.forests)-1)
			if !p.forests[i].joins(from, to) {
				return false
			}
			p.routes = append(p.routes, uint16(i))
		}
		p.starts = append(p.starts, int32(len(p.routes)))
	}
	return !r.failed
}

// A numberReader gives only zeros once a number was missing or out of range.
type numberReader struct {
	from   io.ByteReader
	failed bool
}

func (r *numberReader) next(least, most int) int {
	n, err := binary.ReadUvarint(r.from)
	if r.failed = r.failed || err != nil || most < least || n < uint64(least) || n > uint64(most); r.failed {
		return 0
	}
	return int(n)
}
