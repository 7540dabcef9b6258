package api

import (
	"context"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const (
	// A server that is asked how it is waits this long for the quorum, and is given twice that.
	healthPatience = 2 * time.Second
	// changePatience bounds a join or a removal, which goes on if its caller leaves.
	changePatience = 30 * time.Second
	// maxListed keeps tokens and credentials short.
	maxListed = 48
)

// FullAddresses returns the addresses of the servers that take writes, after the given ones.
func FullAddresses(current *state.State, first []string) []string {
	all := slices.Clone(first)
	for _, server := range current.Servers() {
		for _, address := range server.Addresses {
			if !server.ReadOnly && !slices.Contains(all, address) && len(all) < maxListed {
				all = append(all, address)
			}
		}
	}
	return all
}

// latest returns the latest state if a quorum vouches for it soon, and else the one in memory.
func (s *service) latest(ctx context.Context) (_ *state.State, quorum bool) {
	ctx, cancel := context.WithTimeout(ctx, healthPatience)
	defer cancel()
	_, err := s.Store.Sync(ctx)
	return s.Store.State(), err == nil
}

func (s *service) GetServerHealth(ctx context.Context, _ *rpc.GetServerHealthRequest) (*rpc.GetServerHealthResponse, error) {
	_, quorum := s.latest(ctx)
	return &rpc.GetServerHealthResponse{Quorum: quorum}, nil
}

func (s *service) ListServers(ctx context.Context, req *rpc.ListServersRequest) (*rpc.ListServersResponse, error) {
	current, quorum := s.latest(ctx)
	servers := slices.Collect(current.ServerRecords())
	if req.GetPath() != "" {
		server, err := findServer(current, req.GetPath())
		if err != nil {
			return nil, err
		}
		servers = []model.Server{server}
	}
	statuses, next, err := shortPage(req, state.KindServer, fromStatuses(s.survey(ctx, servers, quorum)))
	return &rpc.ListServersResponse{Servers: statuses, NextPageToken: next}, err
}

func findServer(current *state.State, text string) (model.Server, error) {
	name, err := parseName(text, model.ParseServerName)
	server, ok := current.Server(name)
	if err == nil && !ok {
		err = notFound(state.KindServer, name)
	}
	return server, err
}

func fromStatuses(statuses []model.ServerStatus) (messages []*rpc.ServerStatus) {
	for _, status := range statuses {
		messages = append(messages, rpc.FromServerStatus(status))
	}
	return messages
}

// survey asks the other servers how they are, all at once.
func (s *service) survey(ctx context.Context, servers []model.Server, quorum bool) []model.ServerStatus {
	ctx, cancel := context.WithTimeout(ctx, 2*healthPatience)
	defer cancel()
	statuses := make([]model.ServerStatus, len(servers))
	var asking sync.WaitGroup
	for i, server := range servers {
		asking.Go(func() {
			statuses[i] = s.standing(server)
			statuses[i].Health = s.health(ctx, server, quorum)
		})
	}
	asking.Wait()
	return statuses
}

// standing returns a server's status but for its health.
func (s *service) standing(server model.Server) model.ServerStatus {
	status := model.ServerStatus{Server: server, Role: model.ServerVoter}
	switch {
	case server.ReadOnly:
		status.Role = model.ServerReadOnly
	case server.MemberID == 0:
		status.Role = model.ServerFull
	case s.Members != nil:
		// One that etcd has dropped, in a removal that was cut short, has no vote either.
		if member, known := s.Members.Member(server.MemberID); !known || member.Learner {
			status.Role = model.ServerLearner
		}
		status.Leader = s.Members.Leader() == server.MemberID
	}
	return status
}

func (s *service) health(ctx context.Context, server model.Server, quorum bool) model.Health {
	if len(server.Addresses) == 0 {
		return model.HealthJoining
	}
	if server.Name != s.Name {
		other := s.colleague(server)
		defer other.Close()
		res, err := other.Cluster.GetServerHealth(ctx, &rpc.GetServerHealthRequest{})
		if err != nil {
			return model.HealthUnreachable
		}
		quorum = res.GetQuorum()
	}
	if !quorum {
		return model.HealthNoQuorum
	}
	return model.Healthy
}

// colleague returns a client of just that server, though others may have some of its addresses.
func (s *service) colleague(server model.Server) *client.Client {
	return client.Among(s.Identity, server.Addresses, func(id pki.Identity) bool { return id.Key == server.Key })
}

func (s *service) RemoveServer(ctx context.Context, req *rpc.RemoveServerRequest) (*rpc.RemoveServerResponse, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changePatience)
	defer cancel()
	current, unlock, err := s.lockServers(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	target, err := findServer(current, req.GetName())
	if err != nil {
		return nil, err
	}
	rest, err := without(s.survey(ctx, slices.Collect(current.ServerRecords()), true), target.Name)
	if err != nil {
		return nil, err
	}
	if target.Name == s.Name { // a server cannot see its own removal through
		unlock()
		heir := s.colleague(rest[slices.IndexFunc(rest, model.ServerStatus.TakesWrites)].Server)
		defer heir.Close()
		return heir.Cluster.RemoveServer(ctx, req)
	}
	if s.Members != nil {
		if err := s.Members.Remove(ctx, target.MemberID); err != nil {
			return nil, err
		}
	}
	if _, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		// On an external etcd no lock keeps two servers from removing each other.
		if _, member := current.Server(s.Name); !member {
			return nil, fail(connect.CodeUnavailable, "this server has just been removed itself: try again")
		}
		return []state.Edit{state.Delete(state.KindServer, target.Name)}, nil
	}); err != nil {
		return nil, err
	}
	s.Log.Info("a server was removed", "server", target.Name)
	return &rpc.RemoveServerResponse{Servers: fromStatuses(rest)}, nil
}

// lockServers returns a state whose servers no other call adds to or removes from, until unlock.
func (s *service) lockServers(ctx context.Context) (current *state.State, unlock func(), err error) {
	if current, err = s.Store.Sync(ctx); err != nil || s.Members == nil {
		return current, func() {}, err
	}
	if unlock, err = s.Members.Lock(ctx); err != nil {
		return nil, nil, err
	}
	if current, err = s.Store.Sync(ctx); err != nil {
		unlock()
	}
	return current, sync.OnceFunc(unlock), err
}

// without returns the servers that a removal leaves, if they can go on: then one of them takes writes.
func without(all []model.ServerStatus, name model.ServerName) (rest []model.ServerStatus, _ error) {
	var voters, up int
	var down []model.ServerName
	for _, server := range all {
		if server.Name == name {
			continue
		}
		rest = append(rest, server)
		if server.Role == model.ServerVoter {
			voters++
		}
		if server.TakesWrites() {
			up++
		} else if server.Role == model.ServerVoter || server.Role == model.ServerFull {
			down = append(down, server.Name)
		}
	}
	switch {
	case up+len(down) == 0:
		return nil, refuse(connect.CodeFailedPrecondition, "", "server %q is the last that takes writes: join another first, with 'weft server --join'", name)
	case up <= voters/2:
		return nil, refuse(connect.CodeFailedPrecondition, "", "without %q the servers would have no quorum: first bring back or remove %s", name, model.Enumerate(down))
	}
	return rest, nil
}

func (s *service) CheckServer(ctx context.Context, req *rpc.CheckServerRequest) (*rpc.CheckServerResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	for server := range current.ServerRecords() {
		if slices.Equal(server.Key[:], req.GetKey()) {
			return &rpc.CheckServerResponse{Removed: s.dropped(server)}, nil
		}
	}
	return &rpc.CheckServerResponse{Removed: true}, nil
}

// dropped reports whether a full server's record has outlasted its member of the embedded etcd.
func (b Backend) dropped(server model.Server) bool {
	if b.Members == nil || server.ReadOnly {
		return false
	}
	_, known := b.Members.Member(server.MemberID)
	return !known
}
