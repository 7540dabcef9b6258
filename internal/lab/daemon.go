package lab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	serverPort = 7400

	// startTimeout suffices even for an emulated machine.
	startTimeout = 3 * time.Minute
)

// A Daemon is the server, an agent or a switch. It outlives the process that started it.
type Daemon struct {
	Node *Node

	args   []string
	ready  func(context.Context) error // fails until the daemon serves
	cmd    *exec.Cmd
	ended  chan struct{}
	logged int // the length of the log when it was last launched
}

// Socket returns the path of the socket of the node's agent.
func (n *Node) Socket() string { return n.lab.Path(n.Name, "agent.sock") }

// PinDir returns where the node's daemon pins its programs and tables.
func (n *Node) PinDir() string { return n.lab.Path("bpf", n.Name) }

// DataDir returns where the node's daemon keeps its files.
func (n *Node) DataDir() string { return n.lab.Path(n.Name) }

// LibvirtDir returns where the node's agent looks for libvirt's guests, which are not the machine's.
func (n *Node) LibvirtDir() string { return n.lab.Path(n.Name, "libvirt") }

// ResolvConf returns the file that names the resolver of the node's agent, which is not the machine's. The lab makes none.
func (n *Node) ResolvConf() string { return n.lab.Path(n.Name, "resolv.conf") }

func (l *Lab) credentials() string { return l.Path("server", "admin.yaml") }

// Start starts the server, and on each host an agent, which joins it. So do the switches, if they are weft's.
func (l *Lab) Start(ctx context.Context) (server *Daemon, agents []*Daemon, err error) {
	server = l.Nodes(KindServer)[0].server()
	l.server = server
	if err := server.Start(ctx); err != nil {
		return nil, nil, err
	}
	if err := l.introduceFabric(ctx); err != nil {
		return nil, nil, err
	}
	token, err := server.Node.Output(ctx, "weft", "token", "create")
	if err != nil {
		return nil, nil, err
	}
	group, starting := errgroup.WithContext(ctx)
	group.SetLimit(runtime.NumCPU()) // loading its programs keeps one busy
	for _, host := range l.Nodes(KindHost) {
		agent := host.agent(strings.TrimSpace(token))
		agents = append(agents, agent)
		group.Go(func() error {
			if err := agent.Start(starting); err != nil {
				return err
			}
			return agent.await(starting, host.healthy)
		})
	}
	if err := group.Wait(); err != nil {
		return server, agents, err
	}
	switch {
	case l.state.LLDP:
		err = l.awaitPlaces(ctx)
	case l.discovers() && !l.config.HoldSwitches:
		if err = l.LaunchSwitches(ctx, rand.Uint64()); err == nil {
			err = l.AwaitDiscovery(ctx)
		}
	}
	return server, agents, err
}

func (n *Node) server() *Daemon {
	return &Daemon{
		Node: n,
		args: append([]string{"server", "--data-dir", n.DataDir(), "--listen", n.API().String()}, n.lab.config.ServerArgs...),
		ready: func(ctx context.Context) error {
			if _, err := os.Stat(n.lab.Path(n.Name, "admin.yaml")); err != nil {
				return err
			}
			_, err := n.Output(ctx, "weft", "get", "hosts")
			return err
		},
	}
}

func (n *Node) agent(token string) *Daemon {
	return &Daemon{
		Node: n,
		args: append([]string{
			"agent", "--name", n.Name, "--uplink", n.lab.Uplink(), "--join", token,
			"--data-dir", n.DataDir(), "--socket", n.Socket(), "--pin-dir", n.PinDir(), "--libvirt-dir", n.LibvirtDir(),
			"--resolv-conf", n.ResolvConf(),
		}, n.lab.config.AgentArgs...),
		ready: func(ctx context.Context) error {
			const forwardingWithoutServer = 3
			err := n.healthy(ctx)
			if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == forwardingWithoutServer {
				return nil
			}
			return err
		},
	}
}

func (n *Node) healthy(ctx context.Context) error {
	// This costs far less than a command that would find nobody there.
	conn, err := net.Dial("unix", n.Socket())
	if err != nil {
		return err
	}
	conn.Close()
	_, err = n.Output(ctx, "weft", "status")
	return err
}

// Start starts the daemon with any further arguments, and returns once it
// serves. An agent need not have reached the server by then.
func (d *Daemon) Start(ctx context.Context, args ...string) error {
	if err := d.Launch(ctx, args...); err != nil {
		return err
	}
	return d.await(ctx, d.ready)
}

// Launch is like Start, but does not wait.
func (d *Daemon) Launch(ctx context.Context, args ...string) error {
	if d.Running() {
		return fmt.Errorf("%s is already running", d)
	}
	log, err := os.OpenFile(d.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	d.logged = len(d.Log())
	cmd := d.Node.Command(context.WithoutCancel(ctx), "weft", d.args...)
	cmd.Args = append(cmd.Args, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of the terminal's reach
	if err := d.Node.Start(cmd); err != nil {
		return err
	}
	ended := make(chan struct{})
	d.cmd, d.ended = cmd, ended
	go func() {
		defer close(ended)
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
	}()
	return nil
}

func (d *Daemon) await(ctx context.Context, check func(context.Context) error) error {
	timely, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		began := time.Now()
		err := check(timely)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(20*time.Millisecond + 2*time.Since(began)): // on a slow machine, asking would starve it
		case <-d.ended:
			return fmt.Errorf("%s ended (%s):\n%s", d, d.cmd.ProcessState, d.Log())
		case <-timely.Done():
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return fmt.Errorf("%s is not ready after %s: %w\n%s", d, startTimeout, err, d.Log())
		}
	}
}

// Running reports whether the daemon has been started, and has not ended.
func (d *Daemon) Running() bool {
	select {
	case <-d.ended:
		return false
	default:
		return d.cmd != nil
	}
}

// Process returns the daemon's latest process.
func (d *Daemon) Process() *os.Process { return d.cmd.Process }

// Wait waits for the daemon to end, and says how it did.
func (d *Daemon) Wait(ctx context.Context) (*os.ProcessState, error) {
	select {
	case <-d.ended:
		return d.cmd.ProcessState, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting for %s to end: %w", d, ctx.Err())
	}
}

// Log returns all that the daemon has written, across its restarts.
func (d *Daemon) Log() string {
	log, err := os.ReadFile(d.logFile())
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(log))
}

func (d *Daemon) logFile() string { return d.Node.lab.Path("log", d.Node.Name+".log") }

func (d *Daemon) String() string {
	switch {
	case d.Node.Kind == KindHost:
		return "the agent of " + d.Node.Name
	case d.Node.Name == string(KindServer):
		return "the server"
	}
	return d.Node.Name
}
