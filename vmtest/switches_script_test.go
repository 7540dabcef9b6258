package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// These print what a script has made of a switch.
const (
	showRouter = `ip -o -4 address show | awk '{ print $2, $4 }' | sort; ip -o route show proto 87
		grep -r . /proc/sys/net/ipv4/fib_multipath_hash_* /proc/sys/net/ipv4/ip_forward`
	showLinuxBridge = `ls /sys/class/net/weft0/brif; ip route; bridge fdb show | grep sticky | sort
		for port in /sys/class/net/weft0/brif/*; do bridge vlan show dev "${port##*/}"; done`
	showOVS = `ovs-ofctl --names --no-stats dump-flows weft0 | sort
		ovs-vsctl -f csv --columns name,tag,trunks,vlan_mode list port | sort`
)

// bareLab builds a lab and starts none of weft's daemons.
func bareLab(t *testing.T, config lab.Config) *lab.Lab {
	t.Helper()
	config.Dir, config.Binary = rig.Scratch(t), rig.Binary()
	l, err := lab.New(t.Context(), config)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, lab.Down(l.Path())) })
	return l
}

func runOn(t *testing.T, n *lab.Node, script string) string {
	t.Helper()
	out, err := n.Output(rig.Context(t), "sh", "-ec", script)
	rig.Check(t, err)
	return out
}

// Two fabrics in which the switch a has other ports, VLANs, routes and neighbours.
// Each name would fail the script, if a shell read it.
const (
	oddPorts = `'$(false)1' 'x;false' '*2' 'END' '&3'`

	fabricBefore = `
  switches:
    a: {mac: "02:00:00:00:00:01", host-ports: ["$(false)1", "*2"]}
    b: {mac: "02:00:00:00:00:02", host-ports: [1]}
    c: {mac: "02:00:00:00:00:03", host-ports: [1]}
    d: {}
  links: [["a:x;false", b:11], [a:END, c:11], ["a:&3", d:11], [b:12, c:12], [c:13, d:13]]
`
	fabricAfter = `
  switches:
    a: {mac: "02:00:00:00:00:09", host-ports: ["&3"]}
    b: {mac: "02:00:00:00:00:02", host-ports: [1]}
    d: {}
  links: [["a:x;false", d:11], ["a:*2", b:11], [b:12, d:12]]
`
)

func TestSwitchesConvergeOnANewScript(t *testing.T) {
	type setup struct {
		mode model.Mode
		kind lab.SwitchKind
		show string
	}
	setups := []setup{{model.ModeVLB, lab.SwitchLinux, showRouter}, {model.ModeVLB, lab.SwitchFRR, showRouter}, {model.ModeSPAIN, lab.SwitchOVS, showOVS}}
	if rig.OldKernel() {
		setups = []setup{setups[0], {model.ModeSPAIN, lab.SwitchLinux, showLinuxBridge}}
	}
	for _, s := range setups {
		t.Run(fmt.Sprint(s.mode, "-", s.kind), func(t *testing.T) {
			l := bareLab(t, lab.Config{Topology: lab.LeafSpine(2, 1), Switches: s.kind, Fabric: model.Fabric{Mode: s.mode}})
			used, fresh := l.Nodes(lab.KindSwitch)[1], l.Nodes(lab.KindSwitch)[2]
			script := func(topology string, gateway string) string {
				file := filepath.Join(t.TempDir(), "fabric.yaml")
				rig.Check(t, os.WriteFile(file, []byte("fabric:\n  mode: "+string(s.mode)+topology), 0o600))
				args := []string{"fabric", "config", "a", "-f", file, "--format", string(s.kind)}
				if s.mode == model.ModeVLB {
					args = append(args, "--gateway", gateway)
				}
				out, err := used.Output(rig.Context(t), "weft", args...)
				rig.Check(t, err)
				return out
			}
			for _, n := range []*lab.Node{used, fresh} {
				runOn(t, n, `for port in `+oddPorts+`; do ip link add name "$port" type veth peer name "far$port"; ip link set dev "far$port" up; done`)
			}
			runOn(t, used, script(fabricBefore, "c:1=10.0.3.1/24"))
			before, after := runOn(t, used, s.show), script(fabricAfter, "b:1=10.0.2.1/24")
			runOn(t, used, after)
			runOn(t, fresh, after)
			runOn(t, fresh, after)
			// The kernel may be late in noticing a carrier.
			show := func(n *lab.Node) string { return strings.ReplaceAll(runOn(t, n, s.show), "linkdown ", "") }
			got, want := show(used), show(fresh)
			if got != want || !strings.Contains(before, "END") || !strings.Contains(got, "x;false") {
				t.Errorf("a switch that had\n%s\nnow has\n%s\nand a new one has\n%s", before, got, want)
			}
			if s.kind == lab.SwitchFRR {
				rig.Mentions(t, runOn(t, used, "vtysh -c 'show running-config'"), "interface x;false\n ip ospf area 0\n ip ospf dead-interval minimal")
			}
		})
	}
}
