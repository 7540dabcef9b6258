package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Command prepares a program to run on the node; start it with [Node.Start].
// The name "weft" stands for the lab's own binary.
func (n *Node) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	if name == "weft" {
		name = n.lab.binary()
	}
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = n.environ()
	return cmd
}

// environ points weft's commands at the lab, and away from any real cluster
// that the caller's environment names.
func (n *Node) environ() []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "WEFT_") || strings.HasPrefix(v, "PATH=") || strings.HasPrefix(v, "NOTIFY_SOCKET=") || strings.HasPrefix(v, "OVS_")
	})
	return append(env,
		"PATH="+n.lab.Path("bin")+":"+os.Getenv("PATH")+":/usr/sbin:/sbin",
		"VTYSH_HISTFILE="+os.DevNull,
		"WEFT_LAB="+n.lab.dir,
		"WEFT_CONFIG="+n.lab.credentials(),
		"WEFT_SOCKET="+n.Socket(),
	)
}

// Start starts cmd on the node.
func (n *Node) Start(cmd *exec.Cmd) error { return n.enter(cmd.Start) }

// Exec replaces this process with a program on the node, which so inherits its
// files, its signals and its parent.
func (n *Node) Exec(name string, args ...string) error {
	cmd := n.Command(context.Background(), name, args...)
	if cmd.Err != nil {
		return cmd.Err
	}
	return n.enter(func() error {
		return &os.PathError{Op: "running", Path: name, Err: unix.Exec(cmd.Path, cmd.Args, cmd.Env)}
	})
}

// enter is like Do, but /sys too shows the node's devices. A switch has a /run of
// its own, where vtysh and ovs-vsctl find its daemons and never the machine's.
func (n *Node) enter(f func() error) error {
	return n.Do(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("making a mount namespace: %w", err)
		}
		if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
			return fmt.Errorf("keeping mounts from the machine: %w", err)
		}
		if err := unix.Mount("sysfs", "/sys", "sysfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
			return fmt.Errorf("mounting /sys: %w", err)
		}
		if n.Kind == KindSwitch {
			if err := n.lab.cover("/run", n.DataDir()); err != nil {
				return err
			}
		}
		return f()
	})
}

// cover mounts source over dir, and keeps the lab's files in sight if they lie below.
func (l *Lab) cover(dir, source string) error {
	files, err := os.Open(l.dir)
	if err != nil {
		return err
	}
	defer files.Close()
	if err := unix.Mount(source, dir, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("mounting %s: %w", dir, err)
	}
	if !strings.HasPrefix(l.dir, dir+"/") {
		return nil
	}
	if err := os.MkdirAll(l.dir, 0o700); err != nil {
		return err
	}
	return unix.Mount(fmt.Sprintf("/proc/self/fd/%d", files.Fd()), l.dir, "", unix.MS_BIND|unix.MS_REC, "")
}

// Output runs a program on the node, and returns its standard output. An error
// quotes its standard error.
func (n *Node) Output(ctx context.Context, name string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := n.Command(ctx, name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := n.Start(cmd); err != nil {
		return "", err
	}
	if err := cmd.Wait(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %s %s: %w: %s", n.Name, name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout.String(), nil
}

// Query runs a weft command on the node, and decodes its result.
func Query[Result any](ctx context.Context, n *Node, args ...string) (result Result, err error) {
	out, err := n.Output(ctx, "weft", slices.Concat(args, []string{"-o", "json"})...)
	if err == nil {
		err = json.Unmarshal([]byte(out), &result)
	}
	return result, err
}

// killIn ends the other processes in the network namespaces at these paths,
// and waits for them.
func killIn(paths ...string) error {
	var namespaces []os.FileInfo
	for _, path := range paths {
		ns, err := os.Stat(path)
		if err != nil {
			return err
		}
		namespaces = append(namespaces, ns)
	}
	inside := func(pid int) bool {
		ns, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
		return err == nil && slices.ContainsFunc(namespaces, func(ours os.FileInfo) bool { return os.SameFile(ns, ours) })
	}

	// A process may fork while the others are being killed.
	for again := true; again; {
		again = false
		entries, err := os.ReadDir("/proc")
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != os.Getpid() && inside(pid) {
				again = true
				if err := killIf(pid, inside); err != nil && !errors.Is(err, unix.ESRCH) {
					return fmt.Errorf("ending process %d: %w", pid, err)
				}
			}
		}
	}
	return nil
}

// killIf takes hold of the process before it asks, so that it can't hit a
// stranger who has been given the same number meanwhile.
func killIf(pid int, ours func(pid int) bool) error {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if !ours(pid) {
		return nil
	}
	if err := unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0); err != nil {
		return err
	}
	const patience = 30_000 // ms
	for {
		ended, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, patience)
		if err == nil && ended == 0 {
			return os.ErrDeadlineExceeded
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
