package state

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// Format is the version of the records below. Raise it for any change that an
// older server would misread. Format 1 had no security groups, which a server
// that knows none would drop from the ports. Format 2 had no credentials, so
// its server would let revoked ones in. Format 3 had no discovered fabrics, which
// its server would take for static ones. Their records are read as they are.
const Format = 4

// A Kind is a type of record. Objects are stored as the API's messages, in
// protobuf; numbers and times as text.
type Kind string

// The kinds of record.
const (
	KindTenant  Kind = "tenant"
	KindNetwork Kind = "network"
	KindPort    Kind = "port"
	KindRouter       = Kind(model.KindRouter)
	KindGroup        = Kind(model.KindGroup)
	KindPool         = Kind(model.KindPool)
	KindFabric  Kind = "fabric"
	KindLastVNI Kind = "last-vni"

	// A binding is apart from its port, so that hosts and operators never write the same record.
	KindBinding    Kind = "binding"
	KindHost       Kind = "host"
	KindLastHostID Kind = "last-host-id"
	KindFreeHostID Kind = "free-host-id"
	KindToken      Kind = "token"
	// A port's numbers are apart from both: they outlast a binding, and a file has none.
	KindNumbers    Kind = "numbers"
	KindFreeNumber Kind = "free-number"
)

// Configures reports whether records of the kind are part of what a file describes.
func (k Kind) Configures() bool {
	switch k {
	case KindTenant, KindNetwork, KindPort, KindRouter, KindGroup, KindPool, KindFabric, KindLastVNI:
		return true
	}
	return false
}

// A Key names a record. Name is empty if its kind has only one.
type Key struct {
	Kind Kind
	Name string
}

// An Edit writes or deletes one record.
type Edit struct {
	Key
	Value  []byte
	Delete bool
}

// Delete removes a record.
func Delete[Name ~string](kind Kind, name Name) Edit {
	return Edit{Key: Key{kind, string(name)}, Delete: true}
}

// PutTenant writes a tenant.
func PutTenant(t model.Tenant) Edit { return put(KindTenant, t.Name, marshal(rpc.FromTenant(t))) }

// PutNetwork writes a network.
func PutNetwork(n model.Network) Edit { return put(KindNetwork, n.Name, marshal(rpc.FromNetwork(n))) }

// PutPort writes a port, and leaves its binding and its numbers as they are.
func PutPort(p model.Port) Edit {
	p.Binding, p.Multicast, p.Numbers = model.Binding{}, nil, nil
	return put(KindPort, p.Name, marshal(rpc.FromPort(p)))
}

// PutBinding writes a port's binding, and the multicast groups that its guest has joined.
func PutBinding(port model.PortName, b model.Binding, multicast ...netip.Addr) Edit {
	return put(KindBinding, port, marshal(rpc.FromPort(model.Port{Binding: b, Multicast: multicast}).GetBinding()))
}

// PutRouter writes a router.
func PutRouter(r model.Router) Edit { return put(KindRouter, r.Name, marshal(rpc.FromRouter(r))) }

// PutGroup writes a security group.
func PutGroup(g model.SecurityGroup) Edit { return put(KindGroup, g.Name, marshal(rpc.FromGroup(g))) }

// PutPool writes a public pool.
func PutPool(p model.PublicPool) Edit { return put(KindPool, p.Name, marshal(rpc.FromPool(p))) }

// PutHost writes a host.
func PutHost(h model.Host) Edit { return put(KindHost, h.Name, marshal(rpc.FromHost(h))) }

// PutFabric writes the fabric's settings.
func PutFabric(f model.Fabric) Edit { return put(KindFabric, "", marshal(rpc.FromFabric(f))) }

// PutToken writes a join token, under the hash of its secret.
func PutToken(hash string, expiry time.Time) Edit {
	return put(KindToken, hash, expiry.UTC().AppendFormat(nil, time.RFC3339Nano))
}

// PutLastVNI records the highest VNI ever given out.
func PutLastVNI(vni encap.VNI) Edit { return put(KindLastVNI, "", fmt.Append(nil, uint32(vni))) }

// PutLastHostID records the highest host ID ever given out.
func PutLastHostID(id model.HostID) Edit { return put(KindLastHostID, "", fmt.Append(nil, uint16(id))) }

// PutFreeHostID records that a deleted host's ID may be used again.
func PutFreeHostID(free FreeHostID) Edit {
	return put(KindFreeHostID, fmt.Sprint(uint16(free.ID)), fmt.Append(nil, free.LastUsed))
}

// TakeFreeHostID removes that record.
func TakeFreeHostID(id model.HostID) Edit { return Delete(KindFreeHostID, fmt.Sprint(uint16(id))) }

func put[Name ~string](kind Kind, name Name, value []byte) Edit {
	return Edit{Key: Key{kind, string(name)}, Value: value}
}

func marshal(m proto.Message) []byte {
	b, err := proto.Marshal(m)
	if err != nil {
		panic(err) // only for invalid UTF-8, which no checked object holds
	}
	return b
}

// A Record is an edit that is ready to be added to a state.
type Record struct {
	Edit
	revision int64
	port     model.Port // what a record of a port, a binding or numbers says
	err      error
}

// Decode does the part of [State.Apply] that needs no state, so that a load can do much of it at once.
func Decode(e Edit, revision int64) Record {
	r := Record{Edit: e, revision: revision}
	switch {
	case e.Delete:
	case e.Kind == KindPort, e.Kind == KindNumbers:
		r.port, r.err = decode(e.Value, &rpc.Port{})
	case e.Kind == KindBinding:
		r.port, r.err = decodeBinding(e.Name, e.Value)
	}
	return r
}

// Apply makes an edit of the given revision, in a State that is not shared yet.
// The edits of one revision may come in any order.
func (s *State) Apply(e Edit, revision int64) error { return s.Add(Decode(e, revision)) }

// Add does the rest of [State.Apply].
func (s *State) Add(records ...Record) error {
	for i := range records {
		r := &records[i]
		if err := s.add(r); err != nil {
			return fmt.Errorf("the stored %s %q is damaged: %w", r.Kind, r.Name, err)
		}
	}
	return nil
}

func (s *State) add(r *Record) error {
	if r.err != nil {
		return r.err
	}
	if s.Revision = r.revision; r.Kind.Configures() {
		s.ConfigRevision = r.revision
	}
	if r.Kind == KindPort || r.Kind == KindBinding || r.Kind == KindNumbers {
		s.addPort(r)
		return nil
	}
	s.withdraw(r.Key)
	if s.remove(r.Key); r.Delete {
		return nil
	}
	err := s.insert(r.Key, r.Value)
	s.enter(r.Key, r.revision)
	return err
}

func (s *State) remove(k Key) {
	switch k.Kind {
	case KindTenant:
		s.tenants.Delete(model.TenantName(k.Name))
	case KindNetwork:
		if n, ok := s.networks.Delete(model.NetworkName(k.Name)); ok {
			s.bridged.Delete(n.Name)
			for _, host := range n.Physical.Hosts {
				s.joined.Delete(string(host) + "/" + k.Name)
			}
		}
	case KindRouter:
		if r, ok := s.routers.Delete(model.RouterName(k.Name)); ok {
			for _, n := range r.Networks {
				if now, _ := s.routed.Get(n); now == r { // another may have taken it since
					s.routed.Delete(n)
				}
			}
		}
	case KindGroup:
		s.groups.Delete(model.GroupName(k.Name))
	case KindPool:
		s.pools.Delete(model.PoolName(k.Name))
	case KindHost:
		s.hosts.Delete(model.HostName(k.Name))
	case KindCredential:
		s.credentials.Delete(k.Name)
	case KindSwitch:
		s.switches.Delete(k.Name)
	case KindServer:
		s.servers.Delete(model.ServerName(k.Name))
	case KindFreeHostID:
		s.freeIDs.Delete(k.Name)
	case KindFreeNumber:
		s.numbers.removeFree(k.Name)
	case KindToken:
		s.tokens.Delete(k.Name)
	}
}

// insert passes over kinds that it does not know, which a later release may add.
func (s *State) insert(k Key, value []byte) (err error) {
	switch k.Kind {
	case KindTenant:
		t, err := decode(value, &rpc.Tenant{})
		s.tenants.Set(t.Name, &t)
		return err
	case KindNetwork:
		n, err := decode(value, &rpc.Network{})
		s.networks.Set(n.Name, &n)
		if n.Bridge != "" {
			s.bridged.Set(n.Name, &n)
		}
		for _, host := range n.Physical.Hosts {
			s.joined.Set(string(host)+"/"+k.Name, &n)
		}
		return err
	case KindRouter:
		r, err := decode(value, &rpc.Router{})
		s.routers.Set(r.Name, &r)
		for _, n := range r.Networks {
			s.routed.Set(n, &r)
		}
		return err
	case KindGroup:
		g, err := decode(value, &rpc.SecurityGroup{})
		s.groups.Set(g.Name, &g)
		return err
	case KindPool:
		p, err := decode(value, &rpc.PublicPool{})
		s.pools.Set(p.Name, &p)
		return err
	case KindFreeNumber:
		return s.numbers.insertFree(k.Name, value)
	case KindHost:
		h, err := decode(value, &rpc.Host{})
		s.hosts.Set(h.Name, &h)
		return err
	case KindCredential:
		return s.insertCredential(k.Name, value)
	case KindSwitch:
		return s.insertSwitch(k.Name, value)
	case KindManager:
		s.Manager = model.ServerName(value)
	case KindServer:
		r, err := decode(value, &rpc.Server{})
		s.servers.Set(r.Name, &r)
		return err
	case KindFabric:
		s.Fabric, err = decode(value, &rpc.Fabric{})
	case KindToken:
		expiry, err := time.Parse(time.RFC3339Nano, string(value))
		s.tokens.Set(k.Name, expiry)
		return err
	case KindRestore:
		_, err = fmt.Sscan(string(value), &s.Restore.Epoch, &s.Restore.Revision, &s.Restore.Offset)
	case KindLastVNI:
		n, err := strconv.ParseUint(string(value), 10, 24)
		s.LastVNI = encap.VNI(n)
		return err
	case KindLastHostID:
		n, err := strconv.ParseUint(string(value), 10, 16)
		s.LastHostID = model.HostID(n)
		return err
	case KindFreeHostID:
		id, errID := strconv.ParseUint(k.Name, 10, 16)
		revision, err := strconv.ParseInt(string(value), 10, 64)
		s.freeIDs.Set(k.Name, &FreeHostID{ID: model.HostID(id), LastUsed: revision})
		return errors.Join(errID, err)
	}
	return err
}

func decodeBinding(port string, value []byte) (model.Port, error) {
	m := &rpc.Port{Name: port, Binding: &rpc.Binding{}}
	if err := proto.Unmarshal(value, m.Binding); err != nil {
		return model.Port{}, err
	}
	p, faults := m.Model()
	return p, faults.Err()
}

type message[T any] interface {
	proto.Message
	Model() (T, model.Faults)
}

func decode[T any](value []byte, m message[T]) (object T, err error) {
	if err := proto.Unmarshal(value, m); err != nil {
		return object, err
	}
	object, faults := m.Model()
	return object, faults.Err()
}
