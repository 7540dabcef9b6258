package api

import (
	"bytes"
	"context"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// latestReach is [reachOf] for a call that begins. It asks etcd if the caller
// may just have come through another server, and before any write by a user.
func (s *service) latestReach(ctx context.Context, c call) (model.TenantName, error) {
	tenant, refusal := reachOf(s.Store.State(), c.caller)
	if refusal == nil && (!c.byUser() || !c.writes()) {
		return tenant, nil
	}
	ctx, cancel := context.WithTimeout(ctx, silence)
	defer cancel()
	current, err := s.Store.Sync(ctx)
	switch {
	case err == nil:
		return reachOf(current, c.caller)
	case refusal == nil:
		return tenant, nil // the handler knows what it can do without a quorum
	}
	return "", fail(connect.CodeUnavailable, "this server does not know %s %q, and cannot ask the others (%v): try another", c.caller.Role, c.caller.Name, err)
}

// reachOf checks that a certificate has not been revoked, and returns the tenant that it is held to, if any.
func reachOf(current *state.State, id pki.Identity) (model.TenantName, error) {
	switch id.Role {
	case pki.RoleHost:
		_, err := member(current, id)
		return "", err
	case pki.RoleSwitch:
		if !bytes.Equal(current.Switch(id.Name).GetKey(), id.Key[:]) {
			return "", revokedSwitch(id.Name)
		}
		return "", nil
	case pki.RoleServer, pki.RoleReadOnlyServer:
		if server, known := current.Server(model.ServerName(id.Name)); !known || server.Key != id.Key {
			return "", fail(connect.CodeUnauthenticated, "the cluster has no server %q with this key, so it was removed: empty its data directory, and join it anew", id.Name)
		}
		return "", nil
	}
	switch c := credential(current, id.Name); {
	case c != nil && c.GetRole() == string(id.Role) && c.GetEdition() == id.Edition:
		return model.TenantName(c.GetTenant()), nil
	case id.Name == pki.AdminName:
		return "", fail(connect.CodeUnauthenticated, "this copy of admin.yaml was revoked, or is newer than a backup that was restored: take a new one from a server's data directory")
	}
	return "", fail(connect.CodeUnauthenticated, "the credential %q was revoked, or made after a backup that was restored: have an admin run 'weft credential create'", id.Name)
}

// member returns the calling host. A write on a host's behalf asks again as it
// decides, since the host may have been deleted after the guard let it in.
func member(current *state.State, id pki.Identity) (model.Host, error) {
	host, known := current.Host(model.HostName(id.Name))
	if !known || host.Key != id.Key {
		return model.Host{}, revoked(id)
	}
	return host, nil
}

func revoked(id pki.Identity) error {
	return fail(connect.CodeUnauthenticated, "the cluster has no host %q with this key, so it was deleted or replaced, or joined after a backup that was restored: "+
		"run 'weft join' with a new token, or empty the agent's data directory and give it --join", id.Name)
}

func (c call) checkExpiry() error {
	end := c.certificate.NotAfter
	if !time.Now().After(end) {
		return nil
	}
	if c.peer.wasValid { // its holder has most likely renewed it since
		return fail(connect.CodeUnavailable, "the certificate with which this connection began has expired: connect again")
	}
	remedy := "have an admin run 'weft credential revoke " + c.caller.Name + "', and create it anew"
	switch {
	case c.caller.Role == pki.RoleHost:
		remedy = rpc.RejoinRemedy
	case c.caller.Role == pki.RoleSwitch:
		remedy = "restart 'weft switch' with --join and a token from 'weft token create --role switch'; it keeps its name and its place"
	case !c.byUser():
		remedy = "run 'weft server remove " + c.caller.Name + "', empty its data directory, and join it anew"
	case c.caller.Name == pki.AdminName:
		remedy = "take a new copy of a server's admin.yaml"
	}
	return rpc.Expiry(string(c.caller.Role), c.caller.Name, end, remedy)
}
