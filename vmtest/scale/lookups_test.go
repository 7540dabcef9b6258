//go:build bench

package scale

import (
	"fmt"
	"math/rand/v2"
	"sync"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

const (
	// batch is how many lookups share a request, where any do.
	batch = 32
	// askers is how many requests are under way while a server is kept busy.
	askers = 64
	// capacity is how many looked-up ports an agent holds: so few that it soon drops one for each new one.
	capacity = 256
)

// A question is a port of the large network, and how it is asked for.
type question struct {
	name  model.PortName
	query model.Query
}

func (l layout) questions() []question {
	all := make([]question, largeRows*l.hosts)
	for i := range all {
		p := l.port(i/l.hosts, i%l.hosts)
		if all[i] = (question{p.name(), model.Query{Network: large, IP: p.ip()}}); i%2 == 1 {
			all[i].query = model.Query{Network: large, MAC: p.mac()}
		}
	}
	rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

// An asker has a host look up some ports, and checks that they are found.
type asker func(host, n int) error

func (c *cluster) lookups() {
	questions := c.questions()
	for _, way := range []struct {
		name string
		ask  asker
	}{{"client", c.byStream(questions)}, {"resolver", c.byResolver(questions)}} {
		each(c.t, c.hosts, askers, func(host int) error { return way.ask(host, capacity) })
		for _, n := range []int{1, batch} {
			m := c.settled()
			rate := saturate(c.t, askers, func(caller, round int) error { return way.ask((caller+round*askers)%c.hosts, n) })
			say(c.t, "lookups by the %s, %d a request: %.0f a second (%s)", way.name, n, rate*float64(n), m)
		}
		const half = 50_000
		m := c.settled()
		took := pace(c.t, calls(half)/batch, half/float64(batch), func(i int) error { return way.ask(i%c.hosts, batch) })
		say(c.t, "%d lookups a second by the %s, %d a request: %s (%s)", half, way.name, batch, took, m)
	}
}

// byResolver asks only for ports that the host lacks. The server then notes who holds them.
func (c *cluster) byResolver(questions []question) asker {
	busy := make([]sync.Mutex, c.hosts)
	return func(host, n int) error {
		busy[host].Lock()
		defer busy[host].Unlock()
		a, queries, last := c.agents[host], make([]model.Query, 0, n), model.PortName("")
		for i := rand.N(len(questions)); len(queries) < n; i++ {
			q := questions[i%len(questions)]
			if _, held := a.Port(q.name); !held {
				queries, last = append(queries, q.query), q.name
			}
		}
		if err := a.Lookup(c.ctx, queries...); err != nil {
			return err
		}
		if _, held := a.Port(last); !held {
			return fmt.Errorf("%s did not find %s", hostName(host), last)
		}
		return nil
	}
}

// byStream sends the same requests, but keeps nothing.
func (c *cluster) byStream(questions []question) asker {
	busy := make([]sync.Mutex, c.hosts)
	streams := make([]*connect.BidiStreamForClientSimple[rpc.LookupRequest, rpc.LookupResponse], c.hosts)
	for host, a := range c.agents {
		var err error
		streams[host], err = a.client.Lookups()[0].Lookup(c.ctx)
		rig.Check(c.t, err)
	}
	return func(host, n int) error {
		busy[host].Lock()
		defer busy[host].Unlock()
		asked, req := questions[rand.N(len(questions)-n):][:n], &rpc.LookupRequest{}
		for _, q := range asked {
			req.Queries = append(req.Queries, rpc.FromQuery(q.query))
		}
		if err := streams[host].Send(req); err != nil {
			return err
		}
		res, err := streams[host].Receive()
		if ports := res.GetPorts(); err == nil && (len(ports) != n || ports[n-1].GetName() != string(asked[n-1].name)) {
			return fmt.Errorf("%s asked for %v, and got %v", hostName(host), asked, ports)
		}
		return err
	}
}
