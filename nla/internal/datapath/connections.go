package datapath

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/outside"
)

const (
	// mostConnections is the largest table. It holds the full quota of 64 ports; more share it equally.
	mostConnections = 64 * model.MaxConnections
	// keepOrphans is how long connections outlast their guest here, for its new host to fetch.
	keepOrphans = time.Minute
)

// A holder is the port that a connection belongs to.
type holder struct {
	vni uint32
	mac bpfMac
}

// shareConnections gives each port a quota that the table has room for, however full the others' are.
func (c *program) shareConnections() {
	for _, slot := range c.tracked {
		entry := c.ports[uint32(slot)]
		entry.ConnectionLimit = int32(min(model.MaxConnections, mostConnections/len(c.tracked)))
		c.ports[uint32(slot)] = entry
	}
}

// Connections are those that the programs track. Reading them all takes long,
// so this has handles and a lock of its own.
type Connections struct {
	busy     sync.Mutex // taken before mu
	orphaned map[holder]time.Duration
	empty    bool // when it was last swept

	mu sync.Mutex
	handles
	// former is the table of the programs that are being replaced, if that is another.
	former *ebpf.Map
}

type handles struct {
	table, loads, swept, mappings *ebpf.Map
	tracked                       map[holder]Slot
}

func (c *Connections) use(maps map[string]*ebpf.Map) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.table != nil && c.former == nil && c.table.MaxEntries() != maps[bpfMapConnections].MaxEntries() {
		c.former, _ = c.table.Clone() // without it, the last few connections must be opened anew
	}
	c.table, c.loads, c.swept, c.mappings = maps[bpfMapConnections], maps[bpfMapLoads], maps[bpfMapSwept], maps[bpfMapMappings]
}

func (c *Connections) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.former.Close()
	c.handles, c.former = handles{}, nil
}

// catchUp takes over what the replaced programs added after their table was copied.
func (c *Connections) catchUp() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	former := c.former
	if c.former = nil; former == nil {
		return nil
	}
	return errors.Join(each(former, func(flow bpfFlow, conn bpfConnection) {
		_ = c.table.Update(&flow, &conn, ebpf.UpdateNoExist) // most do exist
	}), former.Close())
}

func (c *Connections) track(tracked map[holder]Slot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tracked = tracked
}

// with calls do with handles of its own, which outlast a reload of the programs. It
// does nothing before the first Sync, when it isn't known whose the connections are.
func (c *Connections) with(do func(handles) error) error {
	c.mu.Lock()
	h := c.handles
	var err error
	for _, m := range []**ebpf.Map{&h.table, &h.loads, &h.swept, &h.mappings} {
		var errClone error
		*m, errClone = (*m).Clone()
		err = errors.Join(err, errClone)
	}
	c.mu.Unlock()
	if err == nil && h.tracked != nil {
		err = do(h)
	}
	return errors.Join(err, h.table.Close(), h.loads.Close(), h.swept.Close(), h.mappings.Close())
}

func seconds(d time.Duration) uint32 { return uint32(d / time.Second) }

// Sweep removes the connections that have ended, and counts each port's anew. Call it every few seconds.
func (c *Connections) Sweep() error { return c.sweep(Now()) }

func (c *Connections) sweep(now time.Duration) error {
	c.busy.Lock()
	defer c.busy.Unlock()
	return c.with(func(h handles) error {
		before := map[uint32]bpfLoad{}
		err := errors.Join(h.swept.Put(uint32(0), seconds(now)), each(h.loads, func(slot uint32, load bpfLoad) {
			if load != (bpfLoad{}) {
				before[slot] = load
			}
		}))
		if err != nil || c.empty && len(before) == 0 {
			return err
		}
		found, err := c.weed(h, now)
		if err != nil {
			return err
		}
		for slot := range before {
			if _, ok := found[slot]; !ok {
				found[slot] = bpfLoad{}
			}
		}
		for slot, load := range found {
			// What the programs have added meanwhile may count twice, until the next sweep.
			var since bpfLoad
			err = errors.Join(err, h.loads.Lookup(slot, &since))
			load.All += max(0, since.All-before[slot].All)
			load.Nat += max(0, since.Nat-before[slot].Nat)
			err = errors.Join(err, h.loads.Put(slot, &load))
		}
		return err
	})
}

// weed removes what has expired or has long had no guest, and counts the rest by slot.
func (c *Connections) weed(h handles, now time.Duration) (found map[uint32]bpfLoad, errs error) {
	found = map[uint32]bpfLoad{}
	orphaned := map[holder]time.Duration{}
	err := each(h.table, func(flow bpfFlow, conn bpfConnection) {
		who := holder{flow.Vni, flow.Mac}
		slot, here := h.tracked[who]
		since, known := c.orphaned[who]
		if !known {
			since = now
		}
		// A new connection may have taken an expired one's place since it was read.
		expired := conn.Expires < seconds(now) && h.table.Lookup(&flow, &conn) == nil && conn.Expires < seconds(now)
		switch {
		case expired || !here && now-since > keepOrphans:
			errs = errors.Join(errs, remove(h.table, flow))
			if here && conn.is(bpfConnectionFlagCONNECTION_NAT) {
				errs = errors.Join(errs, h.unmasquerade(flow, slot))
			}
		case here:
			load := found[uint32(slot)]
			if load.All++; conn.is(bpfConnectionFlagCONNECTION_NAT) {
				load.Nat++
			}
			found[uint32(slot)] = load
		default:
			orphaned[who] = since
		}
	})
	c.orphaned, c.empty = orphaned, err == nil && len(found)+len(orphaned) == 0
	return found, errors.Join(errs, err)
}

// unmasquerade has the host forget a connection too. A guest can end one for the
// programs alone, with a packet that never gets further, and the quota would then bound nothing.
func (h handles) unmasquerade(flow bpfFlow, slot Slot) error {
	var m bpfMapping
	if !model.Protocol(flow.Proto).HasPorts() || h.mappings.Lookup(&bpfAddressKey{Slot: uint32(slot), Ip: flow.Local}, &m) != nil || m.Outside == (bpfIp{}) {
		return nil
	}
	return outside.Forget(flow.Proto, end(m.Outside, flow.LocalPort), end(flow.Remote, flow.RemotePort))
}

func end(ip bpfIp, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(ip.Bytes).Unmap(), wirePort(port))
}

func (c bpfConnection) is(f bpfConnectionFlag) bool { return c.Flags&uint16(f) != 0 }

// A Connection is one of a port's, in a form that any host can take up.
type Connection struct {
	Protocol      uint8
	Local, Remote netip.AddrPort
	// State has the flags of bpf/connection.h. Hosts of different versions
	// exchange them, so each keeps its meaning.
	State uint16
	// Lifetime is how much longer it may be silent.
	Lifetime time.Duration
}

// Export returns a port's connections. Those through NAT end with its stay on this host, and are left out.
func (c *Connections) Export(vni encap.VNI, mac encap.MAC) (all []Connection, err error) {
	who, now := holder{uint32(vni), bpfMac{Bytes: mac}}, seconds(Now())
	err = c.with(func(h handles) error {
		return each(h.table, func(flow bpfFlow, conn bpfConnection) {
			if (holder{flow.Vni, flow.Mac}) == who && conn.Expires >= now && !conn.is(bpfConnectionFlagCONNECTION_NAT) {
				all = append(all, Connection{
					Protocol: flow.Proto, Local: end(flow.Local, flow.LocalPort), Remote: end(flow.Remote, flow.RemotePort),
					State: conn.Flags, Lifetime: time.Duration(conn.Expires-now) * time.Second,
				})
			}
		})
	})
	return all, err
}

// Import takes up connections that a port here had on another host. Each meets the port's rules anew.
func (c *Connections) Import(vni encap.VNI, mac encap.MAC, all []Connection) error {
	c.busy.Lock()
	defer c.busy.Unlock()
	c.empty = false
	who, now := holder{uint32(vni), bpfMac{Bytes: mac}}, seconds(Now())
	return c.with(func(h handles) error {
		slot, ok := h.tracked[who]
		if !ok {
			return nil
		}
		for _, theirs := range all[:min(len(all), model.MaxConnections)] {
			flow := bpfFlow{
				Vni: who.vni, Mac: who.mac, Proto: theirs.Protocol,
				Local: ipOf(theirs.Local.Addr()), LocalPort: wirePort(theirs.Local.Port()),
				Remote: ipOf(theirs.Remote.Addr()), RemotePort: wirePort(theirs.Remote.Port()),
			}
			conn := bpfConnection{Expires: now + seconds(theirs.Lifetime), Flags: theirs.State, Slot: uint16(slot)}
			// The guest may have gone on with it here already.
			var ours bpfConnection
			if h.table.Lookup(&flow, &ours) == nil && ours.Expires > conn.Expires && ours.Flags&conn.Flags == conn.Flags {
				continue
			}
			if err := h.table.Put(&flow, &conn); err != nil {
				return err
			}
		}
		return nil
	})
}
