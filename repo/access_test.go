package repo_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	admins       = "admin"
	readers      = "admin read-only"
	owners       = "admin tenant"
	users        = "admin read-only tenant"
	hostsOnly    = "host"
	evenStranger = "anyone"
)

// whoMayCall repeats the server's table on purpose: to open a method takes a change to both.
var whoMayCall = map[string]string{
	"ConfigService/Apply":               owners,
	"ConfigService/ApplyStream":         owners,
	"ConfigService/Export":              users,
	"ConfigService/ExportStream":        users,
	"ConfigService/Wait":                users,
	"ConfigService/ListTenants":         users,
	"ConfigService/CreateTenant":        admins,
	"ConfigService/SetTenant":           admins,
	"ConfigService/DeleteTenant":        admins,
	"ConfigService/ListNetworks":        users,
	"ConfigService/CreateNetwork":       owners,
	"ConfigService/SetNetwork":          owners,
	"ConfigService/DeleteNetwork":       owners,
	"ConfigService/ListPorts":           users,
	"ConfigService/CreatePort":          owners,
	"ConfigService/SetPort":             owners,
	"ConfigService/DeletePort":          owners,
	"ConfigService/ReleasePort":         owners,
	"ConfigService/ListRouters":         users,
	"ConfigService/CreateRouter":        owners,
	"ConfigService/SetRouter":           owners,
	"ConfigService/DeleteRouter":        owners,
	"ConfigService/ListSecurityGroups":  users,
	"ConfigService/CreateSecurityGroup": owners,
	"ConfigService/SetSecurityGroup":    owners,
	"ConfigService/DeleteSecurityGroup": owners,
	"ConfigService/ListPublicPools":     readers,
	"ConfigService/CreatePublicPool":    admins,
	"ConfigService/SetPublicPool":       admins,
	"ConfigService/DeletePublicPool":    admins,
	"ConfigService/ListHosts":           readers,
	"ConfigService/DeleteHost":          admins,
	"ConfigService/GetFabric":           readers,
	"ConfigService/SetFabric":           admins,
	"ConfigService/CreateToken":         admins,

	"AccessService/CreateCredential": admins,
	"AccessService/ListCredentials":  readers,
	"AccessService/RevokeCredential": admins,
	"AccessService/Renew":            users + " host read-only-server switch",
	"AccessService/ListTokens":       readers,
	"AccessService/RevokeToken":      admins,
	"AccessService/ListAudit":        users,

	"DirectoryService/Follow":      hostsOnly,
	"DirectoryService/Bind":        hostsOnly,
	"DirectoryService/Claim":       hostsOnly,
	"DirectoryService/Unbind":      hostsOnly,
	"DirectoryService/EnsurePort":  hostsOnly,
	"DirectoryService/Listen":      hostsOnly,
	"DirectoryService/Resolve":     hostsOnly,
	"DirectoryService/CheckMember": hostsOnly,
	"DirectoryService/Lookup":      hostsOnly,

	"BackupService/Backup":  admins,
	"BackupService/Reclaim": hostsOnly,

	"ServerService/ListServers":     readers,
	"ServerService/RemoveServer":    "admin server",
	"ServerService/CheckPeerPort":   "server",
	"ServerService/GetServerHealth": "server",
	"ServerService/ReportServer":    "read-only-server",
	"ServerService/GetRecords":      "read-only-server",
	"ServerService/WatchRecords":    "read-only-server",
	"ServerService/CheckServer":     evenStranger,
	"ServerService/JoinServer":      evenStranger,

	"PresenceService/ListPresence": "server read-only-server",

	"SwitchService/Attend":        "switch server",
	"SwitchService/ListSwitches":  readers + " server",
	"SwitchService/AcceptCabling": "admin server",
	"SwitchService/LeaseTrees":    "host server",
	"SwitchService/DeleteSwitch":  admins,

	"JoinService/Join": evenStranger,
}

// serverMethods returns every method that the .proto files give a server.
func serverMethods() map[string]protoreflect.MethodDescriptor {
	methods := map[string]protoreflect.MethodDescriptor{}
	protoregistry.GlobalFiles.RangeFilesByPackage("weft.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			if service.Name() == "AgentService" || service.Name() == "PeerService" {
				continue // agents serve these
			}
			for j := range service.Methods().Len() {
				methods[fmt.Sprint(service.Name(), "/", service.Methods().Get(j).Name())] = service.Methods().Get(j)
			}
		}
		return true
	})
	return methods
}

// user makes a credential, as the command does.
func (c *cluster) user(name string, role pki.Role, tenant string) *pki.Credentials {
	key := must(pki.NewKey())
	res := must(c.Access.CreateCredential(c.ctx, &rpc.CreateCredentialRequest{
		Credential: &rpc.Credential{Name: name, Role: string(role), Tenant: tenant},
		PublicKey:  must(x509.MarshalPKIXPublicKey(&key.PublicKey)),
	}))
	return must(pki.NewCredentials(res.GetServers(), must(x509.ParseCertificate(res.GetCa())), must(x509.ParseCertificate(res.GetCertificate())), key))
}

// as returns a client that calls this server alone.
func (c *cluster) as(creds *pki.Credentials) *client.Client {
	return c.at(creds, c.admin.Servers[0])
}

func (c *cluster) revoke(name string) {
	must(c.Access.RevokeCredential(c.ctx, &rpc.RevokeCredentialRequest{Name: name}))
}

// aged gives credentials the certificate that they would have had if it had been issued so long ago.
func (c *cluster) aged(creds *pki.Credentials, age time.Duration) *pki.Credentials {
	ca := c.authority()
	ca.Now = func() time.Time { return time.Now().Add(-age) }
	if err := creds.Adopt(ca.Certificate(), must(ca.Renew(creds.Certificate()))); err != nil {
		c.t.Fatal(err)
	}
	return creds
}

// web returns an HTTP client that keeps its connection.
func (c *cluster) web(config *tls.Config) *http.Client {
	h := &http.Client{Transport: &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}}
	c.t.Cleanup(h.CloseIdleConnections)
	return h
}

// knock returns the status of a call in no known encoding, which gets that far only if its caller is let in.
func (c *cluster) knock(h *http.Client, method string) int {
	req := must(http.NewRequestWithContext(c.ctx, http.MethodPost, "https://"+c.admin.Servers[0]+"/weft.v1."+method, nil))
	res, err := h.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer res.Body.Close()
	return res.StatusCode
}

const admitted = http.StatusUnsupportedMediaType

// joinReadOnly gets a read-only server's credentials, without starting one.
func (c *cluster) joinReadOnly(name string) *pki.Credentials {
	key := must(pki.NewKey())
	token := must(pki.ParseToken(c.tokenFor("read-only-server")))
	res := must(client.JoinServer(c.ctx, token, &rpc.JoinServerRequest{Name: name, ReadOnly: true, PublicKey: must(x509.MarshalPKIXPublicKey(&key.PublicKey))}))
	return must(pki.NewCredentials(nil, must(x509.ParseCertificate(res.GetCa())), must(x509.ParseCertificate(res.GetCertificate())), key))
}

func (c *cluster) joinSwitch(name model.HostName) *pki.Credentials {
	return must(client.JoinSwitch(c.ctx, must(pki.ParseToken(c.tokenFor("switch"))), name, c.t.TempDir(), false))
}

// identity returns the server's own credentials.
func (c *cluster) identity() *pki.Credentials {
	return must(pki.LoadCredentials(filepath.Join(c.dir, paths.ServerIdentity)))
}

func TestWhoMayCall(t *testing.T) {
	t.Parallel()
	methods := slices.Sorted(maps.Keys(serverMethods()))
	equal(t, "the methods that have a row", slices.Sorted(maps.Keys(whoMayCall)), methods)

	c := newCluster(t)
	c.apply(tenant("acme"))
	gone := map[string]*pki.Credentials{
		"revoked admin":  c.user("former", pki.RoleAdmin, ""),
		"revoked tenant": c.user("reused", pki.RoleTenant, "acme"),
		"deleted host":   c.join("h0"),
		"deleted switch": c.joinSwitch("sw0"),
		"removed server": c.joinReadOnly("r0"),
	}
	c.revoke("former")
	c.revoke("reused")
	must(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "h0"}))
	must(c.Cluster.RemoveServer(c.ctx, &rpc.RemoveServerRequest{Name: "r0"}))
	must(c.Switches.DeleteSwitch(c.ctx, &rpc.DeleteSwitchRequest{Name: "sw0"}))
	foreign := c.admin.ClientTLS()
	foreign.GetClientCertificate = must(must(pki.NewAuthority()).Issue(pki.RoleAdmin, "admin", nil)).ClientTLS().GetClientCertificate

	type caller struct {
		role   string // empty if it has none that counts
		config *tls.Config
	}
	callers := map[string]caller{
		"admin.yaml":       {"admin", c.admin.ClientTLS()},
		"admin":            {"admin", c.user("alice", pki.RoleAdmin, "").ClientTLS()},
		"read-only":        {"read-only", c.user("monitor", pki.RoleReadOnly, "").ClientTLS()},
		"tenant":           {"tenant", c.user("reused", pki.RoleTenant, "acme").ClientTLS()},
		"host":             {"host", c.join("h1").ClientTLS()},
		"switch":           {"switch", c.joinSwitch("sw1").ClientTLS()},
		"server":           {"server", c.identity().ClientTLS()},
		"read-only server": {"read-only-server", c.joinReadOnly("r1").ClientTLS()},

		"no certificate":          {"", c.token().ClientTLS()},
		"another CA's admin":      {"", foreign},
		"expired admin":           {"", c.aged(c.user("late", pki.RoleAdmin, ""), 2*pki.DefaultLifetime).ClientTLS()},
		"expired host":            {"", c.aged(c.join("h2"), 2*pki.DefaultLifetime).ClientTLS()},
		"host with another key":   {"", must(c.authority().Issue(pki.RoleHost, "h1", nil)).ClientTLS()},
		"switch with another key": {"", must(c.authority().Issue(pki.RoleSwitch, "sw1", nil)).ClientTLS()},
		"server without a record": {"", must(c.authority().Issue(pki.RoleServer, "s9", nil)).ClientTLS()},
		"admin without a record":  {"", must(c.authority().Issue(pki.RoleAdmin, "mallory", nil)).ClientTLS()},
	}
	for name, creds := range gone {
		callers[name] = caller{"", creds.ClientTLS()}
	}
	for name, caller := range callers {
		h := c.web(caller.config)
		for _, method := range methods {
			want := http.StatusForbidden
			switch allowed := strings.Fields(whoMayCall[method]); {
			case whoMayCall[method] == evenStranger || slices.Contains(allowed, caller.role):
				want = admitted
			case caller.role == "":
				want = http.StatusUnauthorized
			}
			equal(t, name+" calls "+method, c.knock(h, method), want)
		}
	}

	stream := must(c.Directory.Follow(c.ctx))
	_ = stream.Send(&rpc.FollowRequest{}) // Receive has the error
	refused(t, errOf(stream.Receive()), connect.CodePermissionDenied, "needs host credentials")
	equal(t, "an unknown method", c.knock(c.web(c.admin.ClientTLS()), "ConfigService/Nothing"), http.StatusNotImplemented)
}
