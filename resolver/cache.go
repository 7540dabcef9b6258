package resolver

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"

	"google.golang.org/protobuf/proto"

	"weft/internal/atomicfile"
	"weft/internal/model"
	"weft/internal/rpc"
)

// The cache is this line, and then records: a snapshot, and the changes since.
// Each is appended before it shows, but without waiting for the disk. What the
// page cache loses, it loses together with the kernel's tables.
const cacheHeader = "weft directory cache, version 2\n"

// In version 1, a bare snapshot follows.
const cacheHeader1 = "weft directory cache, version 1\n"

// A record is the length and the CRC-32 of its body, which is one of these
// bytes and a change as the directory sends it.
const (
	fromServer byte = 's'
	fromPeers  byte = 'p'

	recordHead = 8
)

// slack is how far a cache grows, beyond twice its size, before it is written anew.
const slack = 1 << 20

// A journal writes the cache.
type journal struct {
	path string
	// written is the file's size when it was last written anew; 0 if it must be.
	written, size int
	unsynced      bool
	err           error // why there is no file
}

func (j *journal) due() bool { return j.path != "" && (j.written == 0 || j.size > 2*j.written+slack) }

func (j *journal) rewrite(records []byte) {
	data := append([]byte(cacheHeader), records...)
	j.written, j.size, j.unsynced = len(data), len(data), false
	j.check(atomicfile.Write(j.path, data))
}

func (j *journal) append(records []byte) {
	if j.err != nil {
		return
	}
	file, err := os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	if err == nil {
		_, err = file.Write(records)
		err = errors.Join(err, file.Close())
	}
	j.size, j.unsynced = j.size+len(records), true
	j.check(err)
}

func (j *journal) check(err error) {
	if j.err = err; err != nil {
		j.written = 0
		_ = os.Remove(j.path) // no cache is better than an old one
	}
}

// flush makes the cache outlast a loss of power. If that fails, the file is still right for this boot.
func (r *Resolver) flush() {
	r.writing.Lock()
	due := r.journal.unsynced
	r.journal.unsynced = false
	r.writing.Unlock()
	if !due {
		return
	}
	if file, err := os.Open(r.cache); err == nil {
		_ = file.Sync()
		_ = file.Close()
	}
}

// commit changes the table, and saves that before anybody sees it: an agent that
// starts from the cache must never set the kernel's tables back. If the change
// is the stream's, u is its update.
func (r *Resolver) commit(u *update, change func(*table) error) error {
	r.writing.Lock()
	defer r.writing.Unlock()
	t, j := r.table, &r.journal
	if j.due() && (j.err == nil || u != nil) { // lookups don't wait for a disk that has failed
		r.mu.Lock()
		records := t.snapshot()
		r.mu.Unlock()
		j.rewrite(records)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	edits := t.edits
	err := change(t)
	if t.edits != edits && j.path != "" {
		j.append(t.changes(u))
	}
	if r.state.Unsaved = j.err; t.edits != edits || u != nil {
		r.announce()
	}
	if len(t.untold) > 0 {
		r.wakeSender()
	}
	return err
}

// snapshot returns the records of the whole table.
func (t *table) snapshot() []byte {
	view := t.view
	if view == nil {
		return nil
	}
	m := &rpc.FollowResponse{Snapshot: true, Epoch: view.Epoch, HostId: uint32(t.self), Fabric: rpc.FromFabric(view.Fabric)}
	for _, h := range view.Hosts {
		m.Hosts = append(m.Hosts, rpc.FromHost(h))
	}
	for _, n := range view.Networks {
		m.Networks = append(m.Networks, rpc.FromNetwork(n))
	}
	for _, n := range view.Bridged {
		m.Bridged = append(m.Bridged, rpc.FromNetwork(n))
	}
	for _, t := range view.Tenants {
		m.Tenants = append(m.Tenants, rpc.FromTenant(t))
	}
	for _, r := range view.Routers {
		m.Routers = append(m.Routers, rpc.FromRouter(r))
	}
	for _, g := range view.Groups {
		m.SecurityGroups = append(m.SecurityGroups, rpc.FromGroup(g))
	}
	for _, p := range view.Pools {
		m.PublicPools = append(m.PublicPools, rpc.FromPool(p))
	}
	var entries []*entry
	for name, s := range t.shelves {
		if entries = append(entries, s.entries()...); s.partial {
			m.Summaries = append(m.Summaries, rpc.FromSummary(name, s.summary))
		}
	}
	return t.records(m, entries)
}

// changes returns the records of what has happened since the last: to the ports, and by an update, to the rest.
func (t *table) changes(u *update) []byte {
	m := &rpc.FollowResponse{}
	if u != nil {
		m = proto.CloneOf(u.FollowResponse)
		m.RemovedPorts = nil
	}
	var entries []*entry
	for name := range t.unsaved {
		if e := t.ports[name]; e != nil {
			entries = append(entries, e)
		} else {
			m.RemovedPorts = append(m.RemovedPorts, string(name))
		}
	}
	t.unsaved = map[model.PortName]bool{}
	return t.records(m, entries)
}

func (t *table) records(m *rpc.FollowResponse, entries []*entry) []byte {
	heard := &rpc.FollowResponse{}
	m.Revision, heard.Revision = t.revision, t.revision
	for _, e := range entries {
		if _, news := t.news[e.Name]; e.hearsay && news {
			heard.Ports = append(heard.Ports, rpc.FromPort(t.withNews(e)))
		} else if e.provisional {
			heard.Ports = append(heard.Ports, rpc.FromPort(e.Port))
		} else {
			m.Ports = append(m.Ports, rpc.FromPort(e.Port))
		}
	}
	if heard.Ports == nil {
		return record(fromServer, m)
	}
	return append(record(fromServer, m), record(fromPeers, heard)...)
}

func record(source byte, m *rpc.FollowResponse) []byte {
	data, err := proto.MarshalOptions{}.MarshalAppend(append(make([]byte, recordHead, recordHead+1), source), m)
	if err != nil {
		panic(err) // only for invalid UTF-8, and all of it was read from such messages
	}
	binary.BigEndian.PutUint32(data, uint32(len(data)-recordHead))
	binary.BigEndian.PutUint32(data[4:], crc32.ChecksumIEEE(data[recordHead:]))
	return data
}

// cutRecord returns no body for a record that a loss of power has left unfinished.
func cutRecord(data []byte) (body, rest []byte) {
	if len(data) < recordHead {
		return nil, nil
	}
	size, sum, data := int64(binary.BigEndian.Uint32(data)), binary.BigEndian.Uint32(data[4:]), data[recordHead:]
	if size > int64(len(data)) || crc32.ChecksumIEEE(data[:size]) != sum {
		return nil, nil
	}
	return data[:size], data[size:]
}

func loadCache(path string) (*table, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	t, err := parseCache(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func parseCache(data []byte) (*table, error) {
	t := newTable()
	replay := func(source byte, message []byte) error {
		var u update
		m := &rpc.FollowResponse{}
		if err := proto.Unmarshal(message, m); err != nil {
			return err
		}
		if err := u.add(m); err != nil {
			return err
		}
		return t.restore(&u, source == fromPeers)
	}
	if snapshot, ok := bytes.CutPrefix(data, []byte(cacheHeader1)); ok {
		return t, replay(fromServer, snapshot)
	}
	data, ok := bytes.CutPrefix(data, []byte(cacheHeader))
	if !ok {
		return nil, errors.New("it is damaged, or from a newer version of weft")
	}
	for body, rest := cutRecord(data); len(body) > 0; body, rest = cutRecord(rest) {
		if err := replay(body[0], body[1:]); err != nil {
			return nil, err
		}
	}
	if t.view == nil && len(data) > 0 {
		return nil, errors.New("it is damaged")
	}
	return t, nil
}
