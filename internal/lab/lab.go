// Package lab builds a weft cluster on one machine. Hosts, switches and VMs are
// network namespaces, and the daemons are the real program. It needs root, and
// with its default switches no other tool.
//
// All of a lab lies on one tmpfs: its namespaces, its bpffs and its daemons'
// files. So labs keep out of each other's way, and removing one, however far
// it got, takes ending its processes and one unmount.
package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"weft/internal/atomicfile"
	"weft/internal/model"
)

const (
	stateFile    = "lab.json"
	stateVersion = 2
	fabricFile   = "fabric.yaml"
	appliedFile  = "applied.yaml"

	// mountSource marks a lab's tmpfs, from the moment that it exists.
	mountSource = "weft-lab"
)

// directories lie beside those that the nodes have.
var directories = []string{"bin", "bpf", "log", "netns", "switches"}

var errNotRoot = errors.New("the lab makes network namespaces, which takes root's privileges: run this with sudo, or in a privileged container")

// A Config describes a lab to build.
type Config struct {
	Dir       string // empty or absent
	Binary    string // the weft program
	Topology  Topology
	Fabric    model.Fabric // its settings; the lab fills in the topology
	Switches  SwitchKind   // by default Linux routers, and for any mode but vlb Open vSwitch
	LLDP      bool         // the hosts find their places by LLDP, and not in the file
	Uplink    UplinkKind   // plain by default
	MTU       int          // of the fabric; 1,500 by default
	Wire      bool         // links carry frames of at most the MTU, as real ones do
	AgentArgs []string
	// HoldSwitches leaves [Lab.LaunchSwitches] and [Lab.AwaitDiscovery] to the caller of [Lab.Start].
	HoldSwitches bool
	ServerArgs   []string
}

// A Lab is a running cluster.
type Lab struct {
	dir   string
	state state

	// Known only to the process that built the lab.
	config   Config
	server   *Daemon
	switches []*Daemon
}

// state is what one command leaves for the next.
type state struct {
	Version  int
	Topology Topology
	Fabric   model.Fabric
	Switches SwitchKind
	LLDP     bool
	Uplink   UplinkKind
	Nodes    []*Node
	Rates    map[string]Rate // of the shaped links, by their names
}

// New builds the fabric and the management network, and starts no daemon. If
// it fails, it leaves nothing behind.
func New(ctx context.Context, config Config) (*Lab, error) {
	config.MTU = cmp.Or(config.MTU, 1500)
	config.Switches = config.switches()
	config.Fabric.Discover = config.Switches == SwitchWeft
	if err := config.Check(); err != nil {
		return nil, err
	}
	if err := config.findPrograms(); err != nil {
		return nil, err
	}
	dir, err := mount(config.Dir)
	if err != nil {
		return nil, err
	}
	l := &Lab{dir: dir, config: config, state: state{
		Version: stateVersion, Fabric: config.Fabric, Switches: config.Switches, LLDP: config.LLDP,
		Uplink: cmp.Or(config.Uplink, UplinkPlain), Rates: map[string]Rate{},
	}}
	l.setTopology(config.Topology)
	if err := l.build(ctx); err != nil {
		return nil, errors.Join(err, Down(dir))
	}
	return l, nil
}

func (l *Lab) build(ctx context.Context) error {
	for _, name := range directories {
		if err := os.Mkdir(l.Path(name), 0o700); err != nil {
			return err
		}
	}
	if err := os.Symlink(l.config.Binary, l.binary()); err != nil {
		return err
	}
	// Not under /sys, which each node mounts anew.
	if err := unix.Mount("bpf", l.Path("bpf"), "bpf", 0, ""); err != nil {
		return fmt.Errorf("mounting a bpffs, which needs a kernel with CONFIG_BPF_SYSCALL: %w", err)
	}
	if err := l.buildFabric(ctx); err != nil {
		return err
	}
	if err := l.buildManagement(); err != nil {
		return err
	}
	for _, n := range l.state.Nodes {
		if err := n.AwaitLinks(ctx); err != nil {
			return err
		}
	}
	if err := l.AwaitRoutes(ctx); err != nil {
		return err
	}
	return l.save()
}

func (l *Lab) save() error {
	data, err := json.Marshal(l.state)
	if err != nil {
		return err
	}
	return atomicfile.Write(l.Path(stateFile), data)
}

// Open returns the lab that is up in dir.
func Open(dir string) (*Lab, error) {
	dir, mounted, err := locate(dir)
	if err != nil {
		return nil, err
	}
	if !mounted {
		return nil, fmt.Errorf("no lab is up in %s: start one with 'weft lab up'", dir)
	}
	l := &Lab{dir: dir}
	data, err := os.ReadFile(l.Path(stateFile))
	if err == nil {
		err = json.Unmarshal(data, &l.state)
	}
	if l.state.Version > stateVersion {
		return nil, fmt.Errorf("a newer weft built the lab in %s: use that, or remove the lab with 'weft lab down'", dir)
	}
	if err == nil && l.state.Version < stateVersion {
		return nil, fmt.Errorf("an older weft built the lab in %s: use that, or remove the lab with 'weft lab down'", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("the lab in %s is half built; wait for 'weft lab up' to finish, or remove it with 'weft lab down': %w", dir, err)
	}
	for _, n := range l.state.Nodes {
		n.lab = l
	}
	return l, nil
}

// Down removes the lab in dir, if there is one, and ends every process in it.
// A directory that holds no lab is left alone.
func Down(dir string) error {
	dir, mounted, err := locate(dir)
	if err != nil || !mounted {
		return err
	}
	if err := remove(dir); err != nil {
		return RemovalError{dir, err}
	}
	return nil
}

// A RemovalError says that some of a lab is still there.
type RemovalError struct {
	dir string
	err error
}

func (e RemovalError) Error() string {
	return fmt.Sprintf("removing the lab: %v; try again with 'weft lab down --dir %s'", e.err, e.dir)
}

func remove(dir string) error {
	entries, err := os.ReadDir(filepath.Join(dir, "netns"))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	var namespaces []string
	for _, entry := range entries {
		namespaces = append(namespaces, filepath.Join(dir, "netns", entry.Name()))
	}
	if err := killIn(namespaces...); err != nil {
		return err
	}
	if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
		return fmt.Errorf("unmounting %s: %w", dir, err)
	}
	// This also takes the mount out of other mount namespaces, whose copies
	// would keep the lab's devices alive.
	return os.Remove(dir)
}

// Path names a file in the lab's directory.
func (l *Lab) Path(elem ...string) string {
	return filepath.Join(l.dir, filepath.Join(elem...))
}

func (l *Lab) binary() string { return l.Path("bin", "weft") }

// Nodes returns the nodes of the given kinds, oldest first.
func (l *Lab) Nodes(kinds ...Kind) []*Node {
	return slices.DeleteFunc(slices.Clone(l.state.Nodes), func(n *Node) bool { return !slices.Contains(kinds, n.Kind) })
}

// Node finds a node by its name.
func (l *Lab) Node(name string) (*Node, error) {
	if n := l.node(name); n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("the lab has no node %.80q: 'weft lab nodes' lists them", name)
}

func (l *Lab) node(name string) *Node {
	if i := slices.IndexFunc(l.state.Nodes, func(n *Node) bool { return strings.EqualFold(n.Name, name) }); i >= 0 {
		return l.state.Nodes[i]
	}
	return nil
}

// mount claims dir for a new lab, and returns its full path.
func mount(dir string) (string, error) {
	dir, mounted, err := locate(dir)
	if err != nil {
		return "", err
	}
	if mounted {
		return "", fmt.Errorf("a lab is already up in %s: remove it with 'weft lab down', or choose another --dir", dir)
	}
	if longest := dir + "/longest-of-host/agent.sock"; len(longest) >= len(unix.RawSockaddrUnix{}.Path) {
		return "", fmt.Errorf("%s is too long a path for the agents' sockets: choose a shorter --dir", dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
		return "", cmp.Or(err, fmt.Errorf("%s is not empty: choose another --dir", dir))
	}
	if err := unix.Mount(mountSource, dir, "tmpfs", 0, "mode=700"); err != nil {
		if errors.Is(err, os.ErrPermission) {
			err = errNotRoot
		}
		return "", errors.Join(fmt.Errorf("mounting %s: %w", dir, err), os.Remove(dir))
	}
	return dir, nil
}

// locate returns dir's full path, and whether a lab is mounted there.
func locate(dir string) (path string, mounted bool, err error) {
	if os.Geteuid() != 0 {
		return "", false, errNotRoot
	}
	if path, err = filepath.Abs(dir); err != nil {
		return "", false, err
	}
	target, err := filepath.EvalSymlinks(path)
	if errors.Is(err, os.ErrNotExist) {
		return path, false, nil
	} else if err != nil {
		return "", false, fmt.Errorf("%s: %w", path, err)
	}
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", false, err
	}
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(target)
	for line := range strings.Lines(string(mounts)) {
		if strings.Contains(line, " / "+escaped+" ") && strings.Contains(line, " - tmpfs "+mountSource+" ") {
			return target, true, nil
		}
	}
	return target, false, nil
}
