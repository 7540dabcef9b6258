package state

import (
	"strings"

	"github.com/tidwall/btree"

	"weft/internal/model"
)

// A ledger has the objects' versions, and what each tenant has.
type ledger struct {
	versions btree.Map[string, int64] // by kind/name; a port's is in its entry
	usage    btree.Map[model.TenantName, model.Usage]
}

func (l *ledger) detach() {
	detach(&l.versions)
	detach(&l.usage)
}

func (k Key) path() string { return string(k.Kind) + "/" + k.Name }

// Version returns the revision at which an object's own record was last
// written, which is the same on every server; 0 if there is no such object.
func (s *State) Version(k Key) int64 {
	if k.Kind == KindPort {
		return s.PortVersion(model.PortName(k.Name))
	}
	version, _ := s.ledger.versions.Get(k.path())
	if k.Kind == KindFabric {
		return max(version, 1) // it exists before it is written, and no write has revision 1
	}
	return version
}

// Usage returns what a tenant has.
func (s *State) Usage(tenant model.TenantName) model.Usage {
	usage, _ := s.ledger.usage.Get(tenant)
	return usage
}

// enter counts a record of any kind but a port's in, once it is in the state.
func (s *State) enter(k Key, revision int64) {
	if k.Kind.Configures() {
		s.ledger.versions.Set(k.path(), revision)
		s.charge(k, +1)
	}
}

// withdraw counts it out, while it is still there.
func (s *State) withdraw(k Key) {
	if !k.Kind.Configures() {
		return
	}
	if _, entered := s.ledger.versions.Delete(k.path()); entered {
		s.charge(k, -1)
	}
}

func (s *State) charge(k Key, sign int) {
	switch k.Kind {
	case KindNetwork:
		s.ledger.add(k.Name, sign, model.Usage{model.ResourceNetworks: 1})
	case KindRouter:
		s.ledger.add(k.Name, sign, model.Usage{model.ResourceRouters: 1})
	case KindGroup:
		g, _ := s.Group(model.GroupName(k.Name))
		s.ledger.add(k.Name, sign, model.Usage{model.ResourceGroups: 1, model.ResourceRules: len(g.Ingress) + len(g.Egress)})
	}
}

func (l *ledger) chargePort(p model.Port, sign int) {
	l.add(string(p.Name), sign, model.Usage{model.ResourcePorts: 1, model.ResourcePublicIPs: len(p.PublicIPs)})
}

// add adds to the usage of the tenant in a path, or with -1 takes away.
func (l *ledger) add(path string, sign int, amounts model.Usage) {
	owner, _, _ := strings.Cut(path, "/")
	usage, _ := l.usage.Get(model.TenantName(owner))
	for r, n := range amounts {
		usage[r] += sign * n
	}
	if usage == (model.Usage{}) {
		l.usage.Delete(model.TenantName(owner))
	} else {
		l.usage.Set(model.TenantName(owner), usage)
	}
}
