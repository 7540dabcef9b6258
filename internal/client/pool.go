package client

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"reflect"
	"slices"
	"sync"
	"time"

	"weft/internal/model"
	"weft/internal/pki"
)

// maxUnlisted bounds the addresses that are kept although the cluster does not
// list them. They may be an operator's, for a way through NAT, or those of
// servers that were removed while the client did not run.
const maxUnlisted = 16

// A pool is the servers that a client knows of.
type pool struct {
	holder string // of the credentials
	tls    func() *tls.Config
	save   func(addresses []string) error // may be nil
	fixed  bool                           // it learns nothing

	learning sync.Mutex // taken before mu
	learned  []model.Server
	saved    []string

	mu     sync.Mutex
	links  []*link // in the order of preference; the slice is replaced, never changed
	latest *link   // the last that a route has picked
}

func newPool(holder string, addresses []string, config func() *tls.Config) *pool {
	p := &pool{holder: holder, tls: config, saved: addresses}
	for _, address := range addresses {
		p.links = append(p.links, p.linkTo(address))
	}
	return p
}

func (p *pool) linkTo(address string) *link {
	if i := slices.IndexFunc(p.links, func(l *link) bool { return l.address == address }); i >= 0 {
		return p.links[i]
	}
	return &link{address: address, dialing: make(chan struct{}, 1)}
}

func (p *pool) all() []*link {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.links
}

func (p *pool) addresses() (addresses []string) {
	for _, l := range p.all() {
		addresses = append(addresses, l.address)
	}
	return addresses
}

// count returns the number of servers, or until it has learned that, of addresses.
func (p *pool) count() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	names := map[model.ServerName]bool{}
	for _, l := range p.links {
		names[l.server] = true
	}
	delete(names, "")
	return cmp.Or(len(names), len(p.links))
}

// shun puts a link's server last for a while.
func (p *pool) shun(failed *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for _, l := range p.links {
		if l.sibling(failed) {
			l.failed = now
		}
	}
}

func (p *pool) close() {
	for _, l := range p.all() {
		l.retire(l.conn.Load())
	}
}

func (p *pool) learn(servers []model.Server) error {
	servers = rank(p.holder, servers)
	p.learning.Lock()
	defer p.learning.Unlock()
	if p.fixed || len(servers) == 0 || reflect.DeepEqual(servers, p.learned) {
		return nil
	}
	before, working := p.learned, p.working()
	p.learned = servers
	p.relink(merge(p.addresses(), addressesOf(before), addressesOf(servers), working), servers)
	if p.save == nil {
		return nil
	}
	// A file does not say which servers are read-only, so it gets none of those.
	full := func(servers []model.Server) []string {
		return addressesOf(slices.DeleteFunc(slices.Clone(servers), func(s model.Server) bool { return s.ReadOnly }))
	}
	old := p.saved
	p.saved = merge(old, full(before), full(servers), working)
	if slices.Equal(slices.Sorted(slices.Values(old)), slices.Sorted(slices.Values(p.saved))) {
		return nil
	}
	return p.save(p.saved)
}

func (p *pool) working() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.latest == nil {
		return ""
	}
	return p.latest.address
}

func (p *pool) relink(addresses []string, servers []model.Server) {
	p.mu.Lock()
	old, links := p.links, []*link(nil)
	for _, address := range addresses {
		l := p.linkTo(address)
		l.server, l.readOnly = "", false
		for _, s := range servers {
			// A read-only server that lists a full one's address must not keep writes from it.
			if full := l.server != "" && !l.readOnly; !full && slices.Contains(s.Addresses, address) {
				l.server, l.readOnly = s.Name, s.ReadOnly
			}
		}
		links = append(links, l)
	}
	p.links = links
	p.mu.Unlock()
	for _, l := range old {
		if !slices.Contains(links, l) {
			l.retire(l.conn.Load())
		}
	}
}

// rank returns the usable servers in an order of the holder's own. Hosts so
// spread evenly, also those of a server that fails, and a new server takes only its share.
func rank(holder string, servers []model.Server) (ranked []model.Server) {
	for _, s := range servers {
		s.Addresses = slices.DeleteFunc(slices.Clone(s.Addresses), func(a string) bool { return pki.CheckServer(a) != nil })
		if len(s.Addresses) > 0 {
			ranked = append(ranked, s)
		}
	}
	weight := func(s model.Server) []byte {
		sum := sha256.Sum256([]byte(holder + "/" + string(s.Name)))
		return sum[:]
	}
	slices.SortFunc(ranked, func(a, b model.Server) int { return bytes.Compare(weight(a), weight(b)) })
	return ranked
}

// addressesOf lists every server's first address before any second, so that a
// dead server with many does not hold the next one up.
func addressesOf(servers []model.Server) (addresses []string) {
	for i, more := 0, true; more; i++ {
		more = false
		for _, s := range servers {
			more = more || i < len(s.Addresses)
			if i < len(s.Addresses) && !slices.Contains(addresses, s.Addresses[i]) {
				addresses = append(addresses, s.Addresses[i])
			}
		}
	}
	return addresses
}

// merge returns the addresses to keep of old, when the cluster's list changes from
// before to now. Those that it never had come last, unless one is known to work.
func merge(old, before, now []string, working string) []string {
	unlisted := slices.DeleteFunc(slices.Clone(old), func(a string) bool { return slices.Contains(before, a) || slices.Contains(now, a) })
	var first []string
	if i := slices.Index(unlisted, working); i >= 0 {
		first, unlisted = []string{working}, slices.Delete(unlisted, i, i+1)
	}
	return slices.Concat(first, now, unlisted[:min(len(unlisted), maxUnlisted)])
}
