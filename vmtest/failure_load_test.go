package vmtest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/anishathalye/porcupine"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

const loaded = `
tenants:
  load:
    networks:
      new: {subnets: [10.0.0.0/12]}
      contested:
        subnets: [10.16.0.0/24]
        ports: {p0: {ips: [10.16.0.10]}, p1: {ips: [10.16.0.11]}, p2: {ips: [10.16.0.12]}}
`

const contested = 3

// A load makes ports, binds them and looks them up, through the real client, and notes what it is told.
type load struct {
	c      *rig.Cluster
	inside context.Context // calls from the first host
	admin  *pki.Credentials
	began  time.Time
	stop   func()
	jobs   []*job

	mu      sync.Mutex
	history []porcupine.Operation
	made    map[string]*rpc.Port // nil for a port that was certainly not made
	unknown int                  // writes that may or may not have been made
}

// A job is one kind of call, made again and again by one client.
type job struct {
	name string
	call func(ctx context.Context, n int, rng *rand.Rand) error

	done    atomic.Int64
	longest atomic.Int64 // time without success, since the last advance
}

// startLoad begins with a user and a host on each server. Each job pauses between its calls.
func startLoad(t *testing.T, c *rig.Cluster, seed uint64, pause time.Duration) *load {
	t.Helper()
	c.Apply(t, loaded)
	ctx, cancel := context.WithCancel(c.Hosts[0].Inside(context.Background()))
	l := &load{c: c, inside: ctx, began: time.Now(), made: map[string]*rpc.Port{}}
	t.Cleanup(cancel)
	admin, err := os.ReadFile(filepath.Join(c.Server.Node.DataDir(), "admin.yaml"))
	rig.Check(t, err)
	token, err := pki.ParseToken(c.Weft(t, "token", "create"))
	rig.Check(t, err)
	var servers []model.Server
	var addresses []string
	for _, s := range c.Servers {
		servers = append(servers, model.Server{Name: model.ServerName(s.Node.Name), Addresses: []string{s.Node.API().String()}})
		addresses = append(addresses, s.Node.API().String())
	}

	for i := range servers {
		name, file := fmt.Sprint("load", i+1), filepath.Join(t.TempDir(), "admin.yaml")
		rig.Check(t, os.WriteFile(file, admin, 0o600))
		l.admin, err = pki.LoadCredentials(file)
		rig.Check(t, err)
		joined, err := client.Join(ctx, token, model.HostName(name), t.TempDir())
		rig.Check(t, err)
		on := func(credentials *pki.Credentials) *client.Client {
			credentials.Servers = slices.Concat(addresses[i:], addresses[:i])
			c, err := client.New(credentials)
			rig.Check(t, err)
			t.Cleanup(c.Close)
			return c
		}
		creator, reader, host := on(l.admin), on(l.admin), on(joined)
		_, errReader := reader.Config.ListTenants(ctx, &rpc.ListTenantsRequest{})
		_, errHost := host.Directory.CheckMember(ctx, &rpc.CheckMemberRequest{})
		rig.Check(t, errors.Join(errReader, errHost, host.Learn(servers)))
		l.jobs = append(l.jobs,
			&job{name: name + " makes ports", call: l.creating(name, creator)},
			&job{name: name + " binds", call: l.binding(name, host, reader)},
			&job{name: name + " looks up", call: lookingUp(t, host)})
	}

	var stopped atomic.Bool
	var running sync.WaitGroup
	for i, j := range l.jobs {
		running.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			for n, last := 0, time.Now(); !stopped.Load(); n++ {
				call, cancel := context.WithTimeout(ctx, rig.Patience())
				switch err := j.call(call, n, rng); {
				case err == nil:
					j.longest.Store(max(j.longest.Load(), int64(time.Since(last))))
					j.done.Add(1)
					last = time.Now()
				case !client.Unreachable(err):
					t.Errorf("%s: %v", j.name, err)
					stopped.Store(true)
				}
				cancel()
				time.Sleep(pause)
			}
		})
	}
	l.stop = func() { stopped.Store(true); running.Wait() }
	t.Cleanup(l.stop)
	return l
}

func (l *load) creating(name string, user *client.Client) func(context.Context, int, *rand.Rand) error {
	return func(ctx context.Context, n int, _ *rand.Rand) error {
		port := fmt.Sprintf("load/new/%s-%d", name, n)
		res, err := user.Config.CreatePort(ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: port}})
		l.mu.Lock()
		defer l.mu.Unlock()
		if client.Uncertain(err) {
			l.unknown++
		} else {
			l.made[port] = res.GetPort()
		}
		return err
	}
}

func (l *load) binding(name string, host, user *client.Client) func(context.Context, int, *rand.Rand) error {
	held := map[string]uint64{}
	return func(ctx context.Context, _ int, rng *rand.Rand) error {
		port := fmt.Sprint("load/contested/p", rng.IntN(contested))
		in := request{verb: []verb{bind, move, unbind, read}[rng.IntN(4)], port: port, host: name, generation: held[port]}
		out, err := l.perform(ctx, in, host, user)
		if out.host == name {
			held[port] = out.generation
		}
		return err
	}
}

// perform adds a request to the history, unless weft says that it was not made, or that the answer may be old.
func (l *load) perform(ctx context.Context, in request, host, user *client.Client) (out reply, err error) {
	var port *rpc.Port
	called := time.Since(l.began)
	switch in.verb {
	case bind, move:
		var res *rpc.BindResponse
		res, err = host.Directory.Bind(ctx, &rpc.BindRequest{Port: in.port, Move: in.verb == move})
		port, out.lost = res.GetPort(), client.Uncertain(err)
		if out.refused = connect.CodeOf(err) == connect.CodeFailedPrecondition; out.refused {
			err = nil
		}
	case unbind:
		_, err = host.Directory.Unbind(ctx, &rpc.UnbindRequest{Port: in.port, Generation: in.generation})
		out.lost = err != nil
	case read:
		var res *rpc.ListPortsResponse
		if res, err = user.Config.ListPorts(ctx, &rpc.ListPortsRequest{Path: in.port}); err != nil || user.Stale() != "" {
			return out, err
		}
		port = res.GetPorts()[0]
	}
	out.holding = holding{port.GetBinding().GetHost(), port.GetBinding().GetGeneration()}
	l.mu.Lock()
	defer l.mu.Unlock()
	if out.lost {
		l.unknown++
	}
	if err == nil || out.lost {
		l.history = append(l.history, operation(in, out, int64(called), int64(time.Since(l.began))))
	}
	return out, err
}

// lookingUp asks the host's second server if the first is slow, as an agent does.
func lookingUp(t *testing.T, host *client.Client) func(context.Context, int, *rand.Rand) error {
	return func(ctx context.Context, _ int, rng *rand.Rand) (err error) {
		i := rng.IntN(contested)
		name, ips := fmt.Sprint("load/contested/p", i), []string{fmt.Sprint("10.16.0.1", i)}
		for _, server := range host.Lookups() {
			var ports []*rpc.Port
			if ports, err = lookUp(ctx, server, name); err == nil {
				if len(ports) != 1 || !slices.Equal(ports[0].GetIps(), ips) {
					t.Errorf("looking %s up gives %v", name, ports)
				}
				return nil
			}
		}
		return connect.NewError(connect.CodeUnavailable, err)
	}
}

func lookUp(ctx context.Context, server rpc.DirectoryServiceClient, name string) ([]*rpc.Port, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	stream, err := server.Lookup(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { _ = stream.CloseResponse() }()
	// Receive has the reason if these fail.
	_ = stream.Send(&rpc.LookupRequest{Queries: []*rpc.Query{rpc.FromQuery(model.Query{Port: model.PortName(name)})}})
	_ = stream.CloseRequest()
	res, err := stream.Receive()
	return res.GetPorts(), err
}

// advance waits until every job has succeeded some more times, and logs how long they have had to wait.
func (l *load) advance(t *testing.T, when string) {
	t.Helper()
	const some = 5
	goals := map[*job]int64{}
	for _, j := range l.jobs {
		goals[j] = j.done.Load() + some
	}
	longest := map[string]time.Duration{}
	for _, j := range l.jobs {
		rig.Eventually(t, j.name+" again", func() bool { return j.done.Load() >= goals[j] })
		_, kind, _ := strings.Cut(j.name, " ")
		longest[kind] = max(longest[kind], time.Duration(j.longest.Swap(0)).Round(10*time.Millisecond))
	}
	t.Logf("%s; the longest pauses: %v", when, longest)
}

// at returns a user's client that calls just one server.
func (l *load) at(t *testing.T, server *rig.Daemon) *client.Client {
	c := client.At(l.admin, []string{server.Node.API().String()})
	t.Cleanup(c.Close)
	return c
}

// finish holds every server to all that the load was told.
func (l *load) finish(t *testing.T) {
	t.Helper()
	l.stop()
	for _, server := range l.c.Servers {
		user := l.at(t, server)
		for i := range contested {
			if _, err := l.perform(l.inside, request{verb: read, port: fmt.Sprint("load/contested/p", i)}, nil, user); err != nil || user.Stale() != "" {
				t.Fatalf("%s: %v %s", server, err, user.Stale())
			}
		}
		l.checkPorts(t, server, user)
	}
	t.Logf("%d ports asked for, %d operations on bindings, %d writes that may or may not have been made", len(l.made), len(l.history), l.unknown)
	if result, info := porcupine.CheckOperationsVerbose(bindings, l.history, 4*rig.Patience()); result != porcupine.Ok {
		picture := filepath.Join(os.TempDir(), fmt.Sprintf("bindings-%d.html", l.began.Unix()))
		rig.Check(t, porcupine.VisualizePath(bindings, info, picture))
		t.Errorf("the history of bindings is %s: see %s", result, picture)
	}
}

func (l *load) checkPorts(t *testing.T, server *rig.Daemon, user *client.Client) {
	t.Helper()
	stored, owners := map[string]*rpc.Port{}, map[string]string{}
	for req := (&rpc.ListPortsRequest{Path: "load/new"}); ; {
		res, err := user.Config.ListPorts(l.inside, req)
		rig.Check(t, err)
		for _, p := range res.GetPorts() {
			stored[p.GetName()] = p
			for _, address := range append([]string{p.GetMac()}, p.GetIps()...) {
				if other, taken := owners[address]; taken {
					t.Errorf("%s gives %s to both %s and %s", server, address, other, p.GetName())
				}
				owners[address] = p.GetName()
			}
		}
		if req.PageToken = res.GetNextPageToken(); req.PageToken == "" {
			break
		}
	}
	for name, told := range l.made {
		if p := stored[name]; p.GetMac() != told.GetMac() || !slices.Equal(p.GetIps(), told.GetIps()) {
			t.Errorf("%s has %s as %v, but its maker was told %v", server, name, p, told)
		}
	}
}
