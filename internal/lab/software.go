package lab

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"weft/internal/render"
)

// The daemons in this file detach once they serve, and end with the lab.

func (n *Node) logFile(daemon string) string { return n.lab.Path("log", n.Name+"-"+daemon+".log") }

func (n *Node) startFRR(ctx context.Context) error {
	for _, dir := range []string{"frr", "tmp"} {
		if err := os.Mkdir(filepath.Join(n.DataDir(), dir), 0o755); err != nil {
			return err
		}
	}
	for _, daemon := range []string{"zebra", "ospfd"} {
		// Only root may enter the lab's directory.
		cmd := n.Command(ctx, program(daemon), "--daemon", "--user", "root", "--group", "frrvty", "--vty_port", "0",
			"--config_file", os.DevNull, "--log", "file:"+n.logFile(daemon))
		var output strings.Builder
		cmd.Stdout, cmd.Stderr = &output, &output
		err := n.enter(func() error {
			// FRR would leave a directory there for each of its processes.
			if err := n.lab.cover("/var/tmp", filepath.Join(n.DataDir(), "tmp")); err != nil {
				return err
			}
			return cmd.Run()
		})
		if err != nil {
			return fmt.Errorf("starting %s: %w: %s", daemon, err, &output)
		}
	}
	return nil
}

// startOVS makes the bridge, too, since only the lab needs it to be in user space.
func (n *Node) startOVS(ctx context.Context) error {
	const database = "/run/openvswitch/conf.db"
	if err := os.Mkdir(filepath.Join(n.DataDir(), "openvswitch"), 0o755); err != nil {
		return err
	}
	for _, command := range [][]string{
		{"ovsdb-tool", "create", database},
		{"ovsdb-server", database, "--remote=punix:/run/openvswitch/db.sock", "--pidfile", "--detach", "-vsyslog:off"},
		{"ovs-vsctl", "--no-wait", "init", "--", "set", "open_vswitch", ".", "other_config:n-handler-threads=1", "other_config:n-revalidator-threads=1"},
		{"ovs-vswitchd", "--disable-system", "--pidfile", "--detach", "-vsyslog:off", "--log-file=" + n.logFile("ovs")},
		{"ovs-vsctl", "add-br", render.Bridge, "--", "set", "bridge", render.Bridge, "datapath_type=netdev"},
	} {
		if _, err := n.Output(ctx, program(command[0]), command[1:]...); err != nil {
			return err
		}
	}
	return nil
}

// startLLDP makes a switch name itself to its hosts, if it has any.
func (n *Node) startLLDP(ctx context.Context) error {
	var ports []string
	for _, end := range n.lab.state.Topology.access() {
		if end.Node == n.Name {
			ports = append(ports, end.Port)
		}
	}
	if ports == nil {
		return nil
	}
	settings := fmt.Sprintf("configure system hostname %s\nconfigure lldp portidsubtype ifname\nconfigure lldp tx-interval 1\n", n.Name)
	if err := os.WriteFile(filepath.Join(n.DataDir(), "lldpd.conf"), []byte(settings), 0o644); err != nil {
		return err
	}
	_, err := n.Output(ctx, program("lldpd"), "-O", "/run/lldpd.conf", "-I", strings.Join(ports, ","))
	return err
}
