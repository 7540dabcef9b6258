package resolver

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"

	"google.golang.org/protobuf/proto"

	"weft/internal/atomicfile"
	"weft/internal/model"
	"weft/internal/rpc"
)

// Leftovers are the running ports that a host knew before the cluster was
// restored, where that is newer than the backup. The view has them until their
// hosts have reclaimed them, so no traffic is lost. They never change once shared.
type Leftovers map[model.PortName]model.Port

// Discard gives leftovers up.
func (r *Resolver) Discard(match func(model.Port) bool) {
	r.publish(func() { r.table.setLeftovers(r.table.leftovers.without(match)) })
}

func (t *table) setLeftovers(l Leftovers) {
	if len(l) != len(t.leftovers) {
		t.newPorts = true
		t.edits++
	}
	t.leftovers = l
}

// carryOver has the table follow an update. If that is the first since a restore,
// what ran before it is left over, until the directory has caught up.
func (r *Resolver) carryOver(u *update) error {
	t := r.table
	left, restored := t.leftovers, t.view != nil && u.GetEpoch() > t.view.Epoch
	if restored {
		left = Leftovers{}
		maps.Copy(left, t.leftovers)
		for name, p := range t.show().Ports {
			if p.Binding.Bound() {
				left[name] = p
			}
		}
	}
	if err := t.follow(u, r.capacity()); err != nil {
		return err
	}
	if restored {
		for _, e := range t.ports {
			if e.revision < t.revision { // of a partial network, and it would pass for the directory's word
				t.drop(e)
			}
		}
		t.sift()
	}
	t.setLeftovers(left.without(func(had model.Port) bool {
		e := t.ports[had.Name]
		return e != nil && !e.provisional && samePort(had, e.Port) && !had.Binding.Newer(e.Binding)
	}))
	// New ones must be on disk before the cache forgets them. Those that have gone can wait for a heartbeat.
	if r.cache != "" && (restored || len(t.leftovers) != r.savedLeftovers && u.GetSync() > r.answered) {
		r.savedLeftovers = len(t.leftovers)
		if err := t.leftovers.save(r.cache + leftoversSuffix); err != nil {
			r.log.Warn("saving what ran before the restore", "err", err)
		}
	}
	return nil
}

// samePort tells a port from an automatic one that only had its name.
func samePort(had, now model.Port) bool { return !had.Automatic || had.MAC == now.MAC }

// without returns l itself if nothing matches.
func (l Leftovers) without(match func(model.Port) bool) Leftovers {
	for _, p := range l {
		if match(p) {
			rest := maps.Clone(l)
			maps.DeleteFunc(rest, func(_ model.PortName, p model.Port) bool { return match(p) })
			return rest
		}
	}
	return l
}

// layOver adds those that fit to a view whose ports are not shared yet.
func (l Leftovers) layOver(view *model.View) {
	for _, name := range slices.Sorted(maps.Keys(l)) {
		had := l[name]
		p, exists := view.Ports[name]
		switch b := had.Binding; {
		case view.Hosts[b.Host].ID != b.HostID:
			continue
		case exists && samePort(had, p) && b.Newer(p.Binding):
			p.Binding, p.Multicast = b, had.Multicast
		case !exists && hasRoom(view, had):
			p, p.Numbers = had, nil
		default:
			continue
		}
		// Hosts that have yet to hear of the restore send to this number.
		if n := had.NumberOn(had.Binding.HostID); n.Number != 0 && p.MAC == had.MAC && p.NumberOn(n.Host).Number == 0 && !held(view, n) {
			p.Numbers = append([]model.PortNumber{n}, p.Numbers[:min(len(p.Numbers), model.NumbersKept-1)]...)
		}
		view.Ports[name] = p
	}
}

// hasRoom reports whether the server will make a port again just as it was.
func hasRoom(view *model.View, had model.Port) bool {
	n, ok := view.Networks[had.Name.Network()]
	if !ok || !had.Automatic || n.Bridge == "" || n.DeclaredOnly {
		return false
	}
	for name, p := range view.Ports {
		if name.Network() != n.Name {
			continue
		}
		if p.MAC == had.MAC {
			return false
		}
		for _, a := range had.IPs {
			if slices.Contains(p.IPs, a) || slices.Contains(p.AllowedAddresses, a) {
				return false
			}
		}
	}
	for _, a := range had.IPs {
		if n.CheckAddr(a) != nil {
			return false
		}
	}
	return true
}

func held(view *model.View, n model.PortNumber) bool {
	for _, p := range view.Ports {
		if p.NumberOn(n.Host).Number == n.Number {
			return true
		}
	}
	return false
}

// The leftovers lie beside the cache: this line, and then their ports as the directory sends them.
const (
	leftoversSuffix = ".leftovers"
	leftoversHeader = "weft leftovers, version 1\n"
)

func (l Leftovers) save(path string) error {
	if len(l) == 0 {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	var m rpc.FollowResponse
	for _, p := range l {
		m.Ports = append(m.Ports, rpc.FromPort(p))
	}
	data, err := proto.MarshalOptions{}.MarshalAppend([]byte(leftoversHeader), &m)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data)
}

func (r *Resolver) loadLeftovers() {
	data, err := os.ReadFile(r.cache + leftoversSuffix)
	if err == nil {
		r.table.leftovers, err = parseLeftovers(data)
	}
	if r.savedLeftovers = len(r.table.leftovers); err != nil && !errors.Is(err, fs.ErrNotExist) {
		r.log.Warn("ignoring what ran before the restore", "file", r.cache+leftoversSuffix, "err", err)
	}
}

func parseLeftovers(data []byte) (Leftovers, error) {
	var m rpc.FollowResponse
	data, ok := bytes.CutPrefix(data, []byte(leftoversHeader))
	if !ok || proto.Unmarshal(data, &m) != nil {
		return nil, errors.New("it is damaged, or from a newer version of weft")
	}
	l := Leftovers{}
	for _, port := range m.GetPorts() {
		p, faults := readPort(port)
		if faults != nil {
			return nil, faults
		}
		l[p.Name] = p
	}
	return l.without(func(p model.Port) bool { return !p.Binding.Bound() }), nil
}
