package vmtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/client"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

// An ordeal is three servers under load, and two hosts whose guests must notice nothing.
type ordeal struct {
	*load
	t     *testing.T
	old   *rig.Guest // on the second host
	flows []*rig.Flow
	// newcomers counts the guests that have started on the first.
	newcomers byte
}

func newOrdeal(t *testing.T, seed uint64, pause time.Duration) *ordeal {
	// The hosts have the guests' network only in part, so they too look ports up.
	c := rig.New(t, rig.Options{Servers: 3, Partial: true})
	c.Apply(t, twins)
	a, b := c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	c.Settle(t)
	o := &ordeal{t: t, old: b, flows: []*rig.Flow{a.Flow(t, b, b.IPv4), b.Flow(t, a, a.IPv6)}, load: startLoad(t, c, seed, pause)}
	o.advance(t, "all is well")
	return o
}

// leader waits until all servers are healthy, and returns the one that leads.
func (o *ordeal) leader() (leader *rig.Daemon) {
	o.t.Helper()
	user := o.at(o.t, o.c.Server)
	rig.Eventually(o.t, "three servers are healthy", func() bool {
		res, _ := user.Cluster.ListServers(o.inside, &rpc.ListServersRequest{})
		healthy := 0
		leader = nil
		for _, s := range res.GetServers() {
			if s.GetHealth() == "healthy" && s.GetRole() == "voter" {
				healthy++
			}
			for _, d := range o.c.Servers {
				if s.GetLeader() && slices.Contains(s.GetServer().GetAddresses(), d.Node.API().String()) {
					leader = d
				}
			}
		}
		return healthy == len(o.c.Servers) && leader != nil
	})
	return leader
}

func (o *ordeal) others(server *rig.Daemon) []*rig.Daemon {
	return slices.DeleteFunc(slices.Clone(o.c.Servers), func(d *rig.Daemon) bool { return d == server })
}

// goesOn checks that all work goes on: the load's, and that of a guest that is
// made and started now, whose very first packet must be answered.
func (o *ordeal) goesOn(although string) {
	t := o.t
	t.Helper()
	o.advance(t, although)
	o.c.WaitHealthy(t)
	o.start(o.newPort())
	for _, flow := range o.flows {
		flow.Advance(t)
	}
}

// newPort runs its command on a host, since the first server's machine may be cut off.
func (o *ordeal) newPort() rig.Port {
	o.newcomers++
	ip := netip.AddrFrom4([4]byte{10, 0, 1, 100 + o.newcomers})
	port := rig.Port{
		Path: fmt.Sprint("acme/web/new", o.newcomers), MAC: encap.MAC{0x52, 0x54, 0, 0, 2, o.newcomers},
		IPv4: ip, Addresses: []netip.Prefix{netip.PrefixFrom(ip, 24)}, MTU: o.old.MTU,
	}
	o.c.Hosts[0].Weft(o.t, "port", "create", port.Path, "--mac", port.MAC.String(), "--ip", ip.String())
	return port
}

func (o *ordeal) start(port rig.Port) {
	t, host := o.t, o.c.Hosts[0]
	guest := host.UnattachedGuest(t, port)
	host.Attach(t, port.Path, guest.Device)
	rig.Check(t, guest.AwaitLinks(rig.Context(t)))
	guest.Ping(t, o.old.IPv4)
}

func (o *ordeal) kill(server *rig.Daemon) {
	server.Kill(o.t)
	o.goesOn(server.String() + " is killed")
	server.Start(o.t)
}

func (o *ordeal) freeze(server *rig.Daemon) {
	server.Freeze(o.t)
	o.goesOn(server.String() + " is frozen")
	server.Thaw(o.t)
}

// partition cuts a server off from the others, but not from the hosts.
func (o *ordeal) partition(server *rig.Daemon) {
	t, user := o.t, o.at(o.t, server)
	for _, other := range o.others(server) {
		rig.Check(t, server.Node.Part(other.Node))
	}
	rig.Eventually(t, server.String()+" says that it is read-only", func() bool {
		_, err := user.Config.ListPorts(o.inside, &rpc.ListPortsRequest{Path: "acme/web/a"})
		rig.Check(t, err)
		return user.Stale() != ""
	})
	_, err := user.Config.CreateTenant(o.inside, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "minority"}})
	if !client.Unreachable(err) || client.Uncertain(err) {
		t.Fatalf("%s answers a write with %v", server, err)
	}
	o.goesOn(server.String() + " is cut off from the other servers")
	for _, other := range o.others(server) {
		rig.Check(t, server.Node.Rejoin(other.Node))
	}
}

func (o *ordeal) fillDisk(server *rig.Daemon) {
	server.FillDisk(o.t)
	rig.Eventually(o.t, server.String()+" has stopped", func() bool { return !server.Running() })
	rig.Mentions(o.t, server.Log(), "no space left on device")
	o.goesOn(server.String() + " has a full disk")
	server.FreeDisk(o.t)
	server.Start(o.t)
}

// restartAll kills all three, but sees first what the last does on its own.
func (o *ordeal) restartAll(last *rig.Daemon) {
	t, host := o.t, o.c.Hosts[0]
	port := o.newPort()
	for _, server := range o.others(last) {
		server.Kill(t)
	}
	rig.Eventually(t, host.Name+" says that its server is read-only", func() bool { return host.Warning(t, "read-only") != "" })
	rig.Mentions(t, host.Fails(t, 3, "weft", "status"), "read-only")
	rig.Mentions(t, host.Sh(t, "weft get ports acme/web 2>&1"), port.Path, "read-only")
	rig.Mentions(t, host.Fails(t, 1, "weft", "tenant", "create", "minority"), "nothing was changed", "quorum")
	o.start(port)

	last.Kill(t)
	for _, server := range o.c.Servers {
		rig.Check(t, server.Launch(t.Context()))
	}
	o.leader()
	o.goesOn("all three have restarted")
	rig.Eventually(t, "the servers know of the guest that started without them", func() bool {
		return strings.Contains(host.Weft(t, "get", "ports", port.Path), host.Name)
	})
}

func (o *ordeal) finish() {
	o.leader()
	o.advance(o.t, "all is well again")
	o.load.finish(o.t)
	for _, flow := range o.flows {
		flow.Finish(o.t)
	}
	if tenants := o.c.Weft(o.t, "get", "tenants"); strings.Contains(tenants, "minority") {
		o.t.Errorf("a write that was refused has been made:\n%s", tenants)
	}
}

func TestLosingAServerIsDull(t *testing.T) {
	t.Parallel()
	o := newOrdeal(t, 1, 100*time.Millisecond)
	for _, fault := range []func(*rig.Daemon){o.freeze, o.partition, o.kill, o.fillDisk, o.restartAll} {
		fault(o.leader())
	}
	o.finish()
}
