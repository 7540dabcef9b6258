package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/render"
	"weft/lmac"
)

// A SwitchKind is the software that the switches run. All but weft's own
// have the name of the format that configures them.
type SwitchKind string

// The kinds of switch.
const (
	SwitchLinux SwitchKind = "linux"
	SwitchOVS   SwitchKind = "ovs"
	SwitchFRR   SwitchKind = "frr"
	SwitchWeft  SwitchKind = "weft"
)

// ParseSwitchKind reads a kind of switch in either letter case.
func ParseSwitchKind(s string) (SwitchKind, error) {
	if k := SwitchKind(strings.ToLower(s)); slices.Contains([]SwitchKind{SwitchLinux, SwitchOVS, SwitchFRR, SwitchWeft}, k) {
		return k, nil
	}
	return "", fmt.Errorf("the lab has no switches of kind %.80q: use linux, ovs, frr or weft", s)
}

func (c Config) switches() SwitchKind {
	if c.Fabric.Discover {
		return cmp.Or(c.Switches, SwitchWeft)
	}
	if c.Fabric.Mode.NeedsTopology() && !c.Topology.Bridged {
		return cmp.Or(c.Switches, SwitchOVS)
	}
	return cmp.Or(c.Switches, SwitchLinux)
}

// Check fails if the choices don't go together.
func (c Config) Check() error {
	mode, format := c.Fabric.ModeInUse(), render.Format(c.switches())
	// Where no switch has to take a header off, a cable can stand for one.
	cable := len(c.Topology.Switches) == 0 && (mode == model.ModeTorii || mode == model.ModePortLand)
	switch {
	case c.Topology.Bridged && (mode.NeedsTopology() && !cable || c.switches() != SwitchLinux || c.LLDP || len(c.Fabric.Anycast) > 0):
		return errors.New("a topology of plain bridges takes no other mode, switches or settings")
	case c.Topology.Bridged:
		return nil
	case mode.NeedsTopology() && len(c.Fabric.Anycast) > 0:
		return fmt.Errorf("anycast is for the mode vlb, not for %s", mode)
	case c.switches() == SwitchWeft:
		return c.checkDiscovery()
	case c.LLDP && !mode.NeedsTopology():
		return errors.New("in the mode vlb, hosts need no LLDP")
	case !mode.NeedsTree():
		return format.Check(mode, c.Fabric.LabelsInUse())
	}
	f := c.Fabric
	f.Topology = c.Topology.describe(mode, c.LLDP)
	tree, _, err := modes.Located(f)
	if err == nil && mode == model.ModeLESS {
		err = format.CheckDepth(f.Labels, lmac.LongestRoute(tree.Levels()))
	}
	return cmp.Or(format.Check(mode, f.LabelsInUse()), err)
}

// findPrograms fails if the switches need a program that this machine lacks.
func (c Config) findPrograms() error {
	packages := map[string]string{}
	switch c.Switches {
	case SwitchFRR:
		packages = map[string]string{"ip": "iproute2", "zebra": "frr"}
	case SwitchOVS:
		packages = map[string]string{"ip": "iproute2", "ovs-vswitchd": "openvswitch-switch"}
	case SwitchLinux:
		if c.Fabric.Mode == model.ModeSPAIN {
			packages["bridge"] = "iproute2"
		}
		if c.Fabric.Mode == model.ModeLESS {
			packages["tc"] = "iproute2"
		}
	}
	if c.LLDP {
		packages["lldpd"] = "lldpd"
	}
	var errs []error
	for name, pkg := range packages {
		if !filepath.IsAbs(program(name)) {
			errs = append(errs, fmt.Errorf("these switches need the program %s: install it, on Debian from the package %s", name, pkg))
		}
	}
	return errors.Join(errs...)
}

// program looks for one also where daemons are kept. It returns the name if there is none.
func program(name string) string {
	for _, dir := range []string{"", "/usr/sbin", "/sbin", "/usr/lib/frr", "/usr/libexec/frr"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path
		}
	}
	return name
}

func (l *Lab) eachSwitch(ctx context.Context, f func(context.Context, *Node) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(2 * runtime.NumCPU())
	for _, n := range l.Nodes(KindSwitch) {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return f(ctx, n)
		})
	}
	return group.Wait()
}

// powerOn makes a switch what it is before it has its configuration.
func (l *Lab) powerOn(ctx context.Context, n *Node) error {
	if err := os.Mkdir(n.DataDir(), 0o755); err != nil {
		return err
	}
	if err := n.Do(func() error { return l.addSwitchDevices(n.Name) }); err != nil {
		return err
	}
	var err error
	switch l.state.Switches {
	case SwitchFRR:
		err = n.startFRR(ctx)
	case SwitchOVS:
		err = n.startOVS(ctx)
	}
	if err == nil && l.state.LLDP {
		err = n.startLLDP(ctx)
	}
	return err
}

func (l *Lab) addSwitchDevices(name string) error {
	t := l.state.Topology
	ports := t.ports(name)
	if t.Bridged {
		return errors.Join(addBridge("br0", l.config.MTU, ports...), sysctlIfPresent("net/bridge/bridge-nf-call-iptables=0"))
	}
	if l.state.Switches == SwitchLinux && l.state.Fabric.Mode == model.ModeLESS {
		if err := loadMPLS(); err != nil {
			return err
		}
	}
	var errs []error
	if !l.routed() { // else each port would speak for itself
		errs = append(errs, sysctlIfPresent("net/ipv6/conf/all/disable_ipv6=1"), sysctlIfPresent("net/bridge/bridge-nf-call-iptables=0"))
	}
	described, _ := l.state.Fabric.Topology.Switch(name)
	for _, port := range described.HostPorts {
		if !slices.Contains(ports, port) {
			errs = append(errs, addIdle(port))
		}
	}
	for _, port := range ports {
		errs = append(errs, setUp(port))
	}
	for _, end := range t.access() {
		if end.Node == name && l.state.Uplink == UplinkVLAN {
			errs = append(errs, addVLAN(end.Port))
		}
	}
	return errors.Join(errs...)
}

// configure gives a switch what 'weft fabric config' prints for it.
func (l *Lab) configure(ctx context.Context, n *Node) error {
	if l.routed() {
		return l.configureRouter(ctx, n)
	}
	// The plan is the server's, and depends on the plans before it.
	script, err := l.Nodes(KindServer)[0].Output(ctx, "weft", "fabric", "config", "--format", string(l.state.Switches), n.Name)
	if err != nil {
		return err
	}
	return n.runScript(ctx, []byte(script))
}

// ConfigFile returns the path of the configuration that a switch was last given.
func (n *Node) ConfigFile() string {
	if n.lab.routed() && n.lab.state.Switches == SwitchLinux {
		return n.lab.Path("switches", n.Name+".json")
	}
	return n.lab.Path("switches", n.Name+".sh")
}

func (n *Node) runScript(ctx context.Context, script []byte) error {
	if err := os.WriteFile(n.ConfigFile(), script, 0o600); err != nil {
		return err
	}
	_, err := n.Output(ctx, "sh", n.ConfigFile())
	return err
}

// restoreDeliveries runs a switch's script again, and leaves its other links cut.
func (n *Node) restoreDeliveries(ctx context.Context) error {
	down, err := n.lab.down()
	if err != nil {
		return err
	}
	if _, err := n.Output(ctx, "sh", n.ConfigFile()); err != nil {
		return err
	}
	for _, link := range down {
		err = errors.Join(err, n.lab.Cut(link.A.Node, link.B.Node))
	}
	return err
}
