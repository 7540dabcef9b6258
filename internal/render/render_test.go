package render

import (
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rules"
	"weft/spain"
)

// What the scripts do to real switches is tested in vmtest.

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rulesOf returns those of an edge switch with one trunk, and a host on a port.
func rulesOf(t testing.TB, mode model.Mode, name, hostPort, trunk string) rules.Switch {
	t.Helper()
	link := fabric.Link{A: fabric.End{Node: name, Port: trunk}, B: fabric.End{Node: "far", Port: "swp49"}}
	f := model.Fabric{Mode: mode, Topology: fabric.Topology{
		Switches: []fabric.Switch{{Name: name, MAC: encap.MAC{2, 5: 1}, HostPorts: []string{hostPort}}, {Name: "far", MAC: encap.MAC{2, 5: 2}}},
		Links:    []fabric.Link{link},
	}}
	s, err := rules.VLB(f, rules.Site{Gateways: map[fabric.End]netip.Prefix{
		{Node: name, Port: hostPort}: netip.MustParsePrefix("10.0.1.1/24"), {Node: "far", Port: "swp1"}: netip.MustParsePrefix("10.0.2.1/24"),
	}}, name)
	if mode == model.ModeSPAIN {
		s, err = rules.SPAIN(f, &spain.Plan{Edges: []string{"far", name}, VLANs: []spain.VLAN{{ID: 100, Links: []fabric.Link{link}}}}, name)
	}
	if mode.NeedsTree() {
		f.Labels, f.Topology.Switches[1].Role = model.LabelsMPLS, fabric.RoleTransit
		tree, located, errTree := modes.Located(f)
		check(t, errTree)
		s, err = rules.Located(f, tree, located, name)
	}
	check(t, err)
	return s
}

var scriptFormats = []struct {
	mode   model.Mode
	format Format
}{
	{model.ModeVLB, Linux}, {model.ModeVLB, FRR}, {model.ModeSPAIN, Linux}, {model.ModeSPAIN, OVS},
	{model.ModeLESS, Linux}, {model.ModeLESS, OVS}, {model.ModePortLand, OVS},
}

// dryRun runs a script among programs that only note their arguments and their
// input, and with a directory in place of /proc and /sys. It returns their notes.
func dryRun(t *testing.T, script []byte, ports ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, device := range append([]string{"all", "default"}, ports...) {
		check(t, os.MkdirAll(filepath.Join(dir, "proc/sys/net/ipv4/conf", device), 0o700))
	}
	check(t, errors.Join(os.MkdirAll(filepath.Join(dir, "sys/class/net", Bridge, "brif"), 0o700), os.Mkdir(filepath.Join(dir, "bin"), 0o700)))
	check(t, os.MkdirAll(filepath.Join(dir, "proc/sys/net/mpls/conf", Bridge), 0o700))
	check(t, os.WriteFile(filepath.Join(dir, "proc/sys/net/mpls/platform_labels"), []byte("0\n"), 0o600))
	const recorder = `#!/bin/sh
printf '%s\n' "$@" >>notes
case "$*" in *" -") cat >>notes ;; "get interface"*) echo 1 ;; esac
`
	for _, program := range []string{"ip", "bridge", "tc", "vtysh", "ovs-vsctl", "ovs-ofctl"} {
		check(t, os.WriteFile(filepath.Join(dir, "bin", program), []byte(recorder), 0o700))
	}
	cmd := exec.CommandContext(t.Context(), "sh", "-c", regexp.MustCompile(`/(proc/sys|sys/class)/`).ReplaceAllString(string(script), "./$1/"))
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + dir + "/bin:/usr/bin:/bin"}
	if out, err := cmd.CombinedOutput(); err != nil || len(out) > 0 {
		t.Fatalf("%v: %s\n%s", err, out, script)
	}
	if _, err := os.Stat(filepath.Join(dir, "ran")); err == nil {
		t.Fatalf("a name was run as a command:\n%s", script)
	}
	notes, err := os.ReadFile(filepath.Join(dir, "notes"))
	check(t, err)
	return string(notes)
}

func TestNamesStayText(t *testing.T) {
	for _, c := range scriptFormats {
		name := "leaf'\"\n>ran\nEND\n$(>ran)`>ran`"
		if c.mode.NeedsTree() { // which has passed the topology's check
			name = strings.ReplaceAll(name, "\n", ";")
		}
		for _, ports := range [][2]string{{"$(>ran)", "`>ran`"}, {"a;>ran", "END"}, {"*", "a&b)${1}"}, {"'$(>ran)'", `"\$(>ran)`}, {"a#b", "a|b"}} {
			script, err := Render(rulesOf(t, c.mode, name, ports[0], ports[1]), c.format)
			if err != nil {
				if c.format == OVS || !strings.ContainsAny(ports[0], "'#") || !strings.Contains(err.Error(), "cannot name the port") {
					t.Errorf("%s with %q: %v", c.format, ports, err)
				}
				continue
			}
			notes := dryRun(t, script, ports[:]...)
			for _, port := range ports {
				if !regexp.MustCompile(`\sdev\s` + regexp.QuoteMeta(port) + `\s`).MatchString(notes) {
					t.Errorf("%s for %s did not pass on %q:\n%s", c.format, c.mode, port, notes)
				}
			}
		}
	}
}

func TestWhatNoDeviceCanBeCalledIsRefused(t *testing.T) {
	for _, c := range scriptFormats {
		for _, port := range []string{"a b", "a\nb", "Ethernet1/1", "xe:1", "eth%d", "--", "..", "sixteen-letters!", "é", Bridge, Bridge + "-out"} {
			if c.mode.NeedsTree() && strings.Contains(port, "\n") { // the topology's check refuses that
				continue
			}
			if _, err := Render(rulesOf(t, c.mode, "leaf1", port, "swp49"), c.format); err == nil || !strings.Contains(err.Error(), "json or a template") {
				t.Errorf("%s with the port %q: %v", c.format, port, err)
			}
		}
	}
}

func TestTemplate(t *testing.T) {
	s := rulesOf(t, model.ModeSPAIN, "leaf'1", "Ethernet1/1", "a b")
	for text, want := range map[string]string{
		`{{sh .name}} {{json .name}}`: `'leaf'\''1' "leaf'1"`,
		`{{range .ports}}{{if .host}}{{word .name}} {{join "," .vlans}}{{end}}{{end}}`: "Ethernet1/1 100",
		`{{range .bridging.pins}}{{if eq .vlan 100}}{{dotted .mac}}{{end}}{{end}}`:     "0200.0000.0002",
		`{{range .bridging.deliveries}}{{address .prefix}} {{netmask .prefix}}{{end}}`: "100.72.129.0 255.255.255.0",
		`{{if .routing}}routes{{else}}bridges{{end}}`:                                  "bridges",
		`{{.size}}`:                             `mine:1:2: executing "mine" at <.size>: map has no entry for key "size"`,
		`{{range .ports}}{{word .name}}{{end}}`: `"a b" is not a plain word`,
		`{{if}}`:                                "mine:1: missing value for if",
	} {
		got, err := Template(s, "mine", text)
		if err == nil && string(got) != want || err != nil && !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%s: got %q, %v; want %s", text, got, err, want)
		}
	}
}

func TestDocumentedTemplateWorks(t *testing.T) {
	page, err := os.ReadFile("../../docs/switches.md")
	check(t, err)
	example := regexp.MustCompile("(?s)```gotemplate\n(.*?)```").FindSubmatch(page)
	if example == nil {
		t.Fatal("docs/switches.md has no template")
	}
	got, err := Template(rulesOf(t, model.ModeSPAIN, "leaf1", "Ethernet1", "Ethernet49"), "example", string(example[1]))
	check(t, err)
	if want := "mac address-table static 0200.0000.0002 vlan 100 interface Ethernet49\n"; !strings.Contains(string(got), want) {
		t.Errorf("%q is missing from:\n%s", want, got)
	}
}
