package api

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

// maxServers includes the read-only ones.
const maxServers = 32

// An applicant is a server that asks to join.
type applicant struct {
	model.Server
	anyName bool
	peer    string // empty without an embedded etcd
}

func (s *service) JoinServer(ctx context.Context, req *rpc.JoinServerRequest) (*rpc.JoinServerResponse, error) {
	role := pki.RoleServer
	if req.GetReadOnly() {
		role = pki.RoleReadOnlyServer
	}
	if err := s.checkToken(ctx, req.GetSecret(), role); err != nil {
		return nil, err
	}
	key, err := pki.ParsePublicKey(req.GetPublicKey())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	a, err := s.applicant(req)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changePatience)
	defer cancel()
	name, peers, err := s.enlist(ctx, a)
	if err != nil {
		return nil, err
	}
	cert, err := s.CA.Sign(role, string(name), key)
	if err != nil {
		return nil, err
	}
	s.Log.Info("a server is joining", "server", name, "role", role)
	res := &rpc.JoinServerResponse{Certificate: cert.Raw, Ca: s.CA.Certificate().Raw, Servers: FullAddresses(s.Store.State(), s.Servers), Peers: peers}
	if role == pki.RoleServer {
		res.Authority, err = s.CA.Marshal()
	}
	return res, err
}

func (s *service) applicant(req *rpc.JoinServerRequest) (a applicant, err error) {
	a = applicant{Server: model.Server{ReadOnly: req.GetReadOnly(), Key: sha256.Sum256(req.GetPublicKey())}, anyName: req.GetAnyName()}
	if a.Name, err = parseName(req.GetName(), model.ParseServerName); err != nil || a.ReadOnly {
		return a, err
	}
	switch a.peer = req.GetPeerAddress(); {
	case s.Members == nil && a.peer != "":
		err = fail(connect.CodeFailedPrecondition, "this cluster keeps its store in an external etcd: give this server the same --etcd as the others")
	case s.Members != nil && a.peer == "":
		err = fail(connect.CodeFailedPrecondition, "this cluster's servers have etcd inside: leave out --etcd")
	case a.peer != "" && pki.CheckServer(a.peer) != nil:
		err = connect.NewError(connect.CodeInvalidArgument, pki.CheckServer(a.peer))
	}
	return a, err
}

// enlist gives an applicant a record and, if it needs one, a learner's place
// beside the peers. Neither affects the quorum, so a join may stop at any point.
func (s *service) enlist(ctx context.Context, a applicant) (name model.ServerName, peers []string, err error) {
	if a.peer != "" {
		current, unlock, err := s.lockServers(ctx)
		if err != nil {
			return "", nil, err
		}
		defer unlock()
		if a.MemberID, peers, err = s.addLearner(ctx, current, a); err != nil {
			return "", nil, err
		}
	}
	_, err = s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		servers, edits := s.present(current)
		record := a.Server
		var err error
		record.Name, err = nameFor(servers, a)
		name = record.Name
		// Whoever asks again has only named the key, so what its holder has reported stays.
		if old, _ := current.Server(name); old.Key == a.Key {
			record.Addresses, record.Version = old.Addresses, old.Version
		}
		return append(edits, state.PutServer(record)), err
	})
	return name, peers, err
}

// present returns the servers' records, and edits that delete those whose members are gone.
func (b Backend) present(current *state.State) (servers []model.Server, stale []state.Edit) {
	for server := range current.ServerRecords() {
		if b.dropped(server) {
			stale = append(stale, state.Delete(state.KindServer, server.Name))
		} else {
			servers = append(servers, server)
		}
	}
	return servers, stale
}

func (s *service) addLearner(ctx context.Context, current *state.State, a applicant) (id uint64, peers []string, err error) {
	// A machine has many addresses. The first server learns here which one the others can reach.
	if local, ok := ctx.Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && len(s.Members.Members()) == 1 {
		if peer := PeerAt(s.Peers, local.AddrPort().Addr()); peer != "" {
			if err := s.Members.Move(ctx, peer); err != nil {
				return 0, nil, err
			}
		}
	}
	servers, _ := s.present(current)
	abandoned, err := makeRoom(servers, s.Members.Members(), a)
	if err != nil {
		return 0, nil, err
	}
	for _, id := range abandoned {
		if err := s.Members.Remove(ctx, id); err != nil {
			return 0, nil, err
		}
	}
	for _, m := range s.Members.Members() {
		peers = append(peers, m.Peer)
	}
	id, err = s.Members.AddLearner(ctx, a.peer)
	return id, peers, err
}

// PeerAt returns the host:port that has an IP address, or "" if none does.
func PeerAt(peers []string, ip netip.Addr) string {
	for _, peer := range peers {
		if at, err := netip.ParseAddrPort(peer); err == nil && at.Addr() == ip.Unmap() {
			return peer
		}
	}
	return ""
}

// makeRoom checks that an applicant may become a member, and returns the
// learners to remove first: what its own attempts, or unrecorded ones, have left.
func makeRoom(servers []model.Server, members []store.Member, a applicant) (abandoned []uint64, _ error) {
	var staying []model.ServerName
	for _, m := range members {
		var server model.Server
		if i := slices.IndexFunc(servers, func(s model.Server) bool { return s.MemberID == m.ID }); i >= 0 {
			server = servers[i]
		}
		switch same := m.Peer == a.peer || server.Key == a.Key; {
		case m.Learner && (same || server.Name == ""):
			abandoned = append(abandoned, m.ID)
		case same:
			return nil, fail(connect.CodeAlreadyExists, "server %q is a member already, at %s: if it has lost its data, first run 'weft server remove %[1]s'", server.Name, m.Peer)
		case loopback(m.Peer) != loopback(a.peer):
			return nil, fail(connect.CodeFailedPrecondition, "server %q has its store at %s, and this one at %s, which cannot reach each other: "+
				"restart the one on loopback with another --peer-listen or --advertise", server.Name, m.Peer, a.peer)
		default:
			staying = append(staying, server.Name)
		}
	}
	if len(staying) >= store.MaxMembers {
		return nil, fail(connect.CodeResourceExhausted, "the cluster has %d members (%s), and more would only slow its writes: "+
			"join with --read-only to answer more lookups, or first run 'weft server remove'", store.MaxMembers, model.Enumerate(staying))
	}
	_, err := nameFor(slices.DeleteFunc(slices.Clone(servers), func(s model.Server) bool { return slices.Contains(abandoned, s.MemberID) }), a)
	return abandoned, err
}

func loopback(peer string) bool {
	host, _, _ := net.SplitHostPort(peer)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// nameFor returns the name under which an applicant joins: the same, if it asks again.
func nameFor(servers []model.Server, a applicant) (model.ServerName, error) {
	taken := map[model.ServerName]bool{}
	for _, server := range servers {
		if server.Key == a.Key && server.ReadOnly != a.ReadOnly {
			return "", fail(connect.CodeAlreadyExists, "this server has begun to join as %q, in another role: first run 'weft server remove %[1]s'", server.Name)
		} else if server.Key == a.Key {
			return server.Name, nil
		}
		taken[server.Name] = true
	}
	if len(servers) >= maxServers {
		return "", fail(connect.CodeResourceExhausted, "the cluster has %d servers, the most that it can: first run 'weft server remove'", maxServers)
	}
	name := a.Name
	for n := 2; taken[name] && a.anyName; n++ {
		name = model.ServerName(fmt.Sprint(a.Name, "-", n))
	}
	if _, err := model.ParseServerName(string(name)); taken[name] || err != nil {
		return "", fail(connect.CodeAlreadyExists, "the cluster has a server %q already: choose another name with --name, or if that one is gone, first run 'weft server remove %[1]s'", a.Name)
	}
	return name, nil
}

func (s *service) CheckPeerPort(ctx context.Context, _ *rpc.CheckPeerPortRequest) (*rpc.CheckPeerPortResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	server, _ := current.Server(model.ServerName(callOf(ctx).caller.Name))
	var member store.Member
	if s.Members != nil {
		member, _ = s.Members.Member(server.MemberID)
	}
	if member.Peer == "" {
		return nil, fail(connect.CodeFailedPrecondition, "the caller is no member of an embedded etcd")
	}
	conn, err := (&net.Dialer{Timeout: 2 * healthPatience}).DialContext(ctx, "tcp", member.Peer)
	if err != nil {
		return nil, fail(connect.CodeFailedPrecondition, "server %q cannot reach this one's store at %s (%v): "+
			"open that port in the firewall, or correct --peer-listen or --advertise", s.Name, member.Peer, cmp.Or(errors.Unwrap(err), err))
	}
	return &rpc.CheckPeerPortResponse{}, conn.Close()
}

// ErrRemoved says that a server is no longer one of the cluster's.
var ErrRemoved = errors.New("this server has been removed from the cluster")

// Register brings a full server's own record up to date. Unless it is the
// cluster's first or a member of the embedded etcd, it must have one.
func (b Backend) Register(ctx context.Context, self model.Server, first bool) error {
	_, err := b.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		servers, edits := b.present(current)
		var old model.Server
		for _, server := range servers {
			switch mine := server.Key == self.Key || self.MemberID != 0 && server.MemberID == self.MemberID; {
			case mine && server.Name == self.Name:
				old = server
			case mine:
				edits = append(edits, state.Delete(state.KindServer, server.Name))
			case server.Name == self.Name && (first || self.MemberID != 0):
				return nil, fail(connect.CodeAlreadyExists, "the cluster has another server %q: choose a name with --name", self.Name)
			}
		}
		switch {
		case old.Name == "" && !first && self.MemberID == 0:
			return nil, ErrRemoved
		case old.Key != self.Key || old.Version != self.Version || !slices.Equal(old.Addresses, self.Addresses):
			edits = append(edits, state.PutServer(self))
		}
		return edits, nil
	})
	return err
}
