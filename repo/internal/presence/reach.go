package presence

import (
	"context"
	"fmt"
	"slices"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/rpc"
)

// Reach returns a client of a peer that answers and has the quorum, or nil if it
// is gone. It fails for one that only other servers can reach.
func (p *Peers) Reach(ctx context.Context, name model.ServerName) (*client.Client, error) {
	others := p.update(p.servers())
	i := slices.IndexFunc(others, func(other *peer) bool { return other.Name == name })
	if i < 0 {
		return nil, nil
	}
	direct := others[i].client
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if health, err := direct.Cluster.GetServerHealth(brief, &rpc.GetServerHealthRequest{}); health.GetQuorum() {
		return direct, nil
	} else if err == nil {
		return nil, nil
	}
	if by, _ := ask(ctx, patience, slices.Delete(others, i, i+1), &rpc.ListPresenceRequest{Server: string(name)}); by != nil {
		return nil, fmt.Errorf("server %s cannot reach server %s, though %s can", p.self, name, by.Name)
	}
	return nil, ctx.Err()
}
