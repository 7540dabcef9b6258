package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"weft/internal/model"
)

// A Kind is what a node stands for.
type Kind string

// The kinds of node.
const (
	KindVM     Kind = "vm"
	KindHost   Kind = "host"
	KindSwitch Kind = "switch"
	KindServer Kind = "server" // also the management network's bridge
)

// A Node is a machine of the lab: a network namespace.
type Node struct {
	Name string `json:"name"`
	Kind Kind   `json:"kind"`

	Address netip.Addr `json:"address,omitzero"` // of a host's uplink

	// Of a VM.
	Host    string            `json:"host,omitempty"`
	Network model.NetworkName `json:"network,omitempty"`
	IPs     []netip.Addr      `json:"ips,omitempty"`

	lab *Lab
}

func (n *Node) namespace() string { return n.lab.Path("netns", n.Name) }

// add makes n's namespace.
func (l *Lab) add(n *Node) error {
	n.lab = l
	if l.node(n.Name) != nil {
		return fmt.Errorf("the lab already has a node %q", n.Name)
	}
	if err := os.WriteFile(n.namespace(), nil, 0o400); err != nil {
		return err
	}
	err := onSpareThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if err := unix.Mount("/proc/thread-self/ns/net", n.namespace(), "", unix.MS_BIND, ""); err != nil {
			return err
		}
		// A new namespace starts with the machine's IPv4 settings.
		return errors.Join(setUp("lo"), sysctl(
			"net/ipv4/ip_forward=0",
			"net/ipv4/conf/all/rp_filter=0",
			"net/ipv4/conf/default/rp_filter=0",
		))
	})
	if err != nil {
		return fmt.Errorf("making a network namespace for %s: %w", n.Name, err)
	}
	l.state.Nodes = append(l.state.Nodes, n)
	return nil
}

// Remove ends the node's processes and lets go of its namespace.
func (n *Node) Remove() error {
	n.lab.state.Nodes = slices.DeleteFunc(n.lab.state.Nodes, func(other *Node) bool { return other == n })
	return errors.Join(killIn(n.namespace()), unix.Unmount(n.namespace(), unix.MNT_DETACH), os.Remove(n.namespace()), n.lab.save())
}

// Do calls f in the node's network namespace. The sockets that f opens stay in
// the node wherever they are used; the goroutines that it starts are outside.
func (n *Node) Do(f func() error) error {
	err := onSpareThread(func() error {
		ns, err := netns.GetFromPath(n.namespace())
		if err != nil {
			return err
		}
		if err := errors.Join(netns.Set(ns), ns.Close()); err != nil {
			return err
		}
		return f()
	})
	if err != nil {
		return fmt.Errorf("%s: %w", n.Name, err)
	}
	return nil
}

// AwaitLinks waits until all of the node's devices carry traffic. The kernel
// acts on a new carrier up to a second late, and drops what is sent meanwhile.
func (n *Node) AwaitLinks(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	return n.Do(func() error {
		for {
			err := checkLinks(n.Kind == KindVM)
			if err == nil || ctx.Err() != nil {
				return err
			}
			time.Sleep(2 * time.Millisecond)
		}
	})
}

// onSpareThread calls f on a thread that ends with it, so that f may change
// the thread's namespaces and no other goroutine will ever find itself there.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		err := errors.New("runtime.Goexit was called")
		defer func() { done <- err }()
		runtime.LockOSThread()
		if unix.Gettid() != os.Getpid() {
			err = f()
			return
		}
		// The main thread can't end, and /proc shows its namespaces as the
		// whole process's. Holding it makes the next goroutine take another.
		defer runtime.UnlockOSThread()
		err = onSpareThread(f)
	}()
	return <-done
}
