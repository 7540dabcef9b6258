package vmtest

import (
	"bufio"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// startUI returns the address that weft ui prints, and what ends it.
func startUI(t *testing.T, n rig.Node, env ...string) (address string, stop func()) {
	t.Helper()
	cmd := n.Command(t.Context(), "weft", "ui")
	cmd.Env = append(cmd.Env, env...)
	out, err := cmd.StdoutPipe()
	rig.Check(t, err)
	rig.Check(t, n.Start(cmd))
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(stop)
	line, err := bufio.NewReader(out).ReadString('\n')
	rig.Check(t, err)
	return strings.TrimSpace(line), stop
}

// texts is JavaScript for the texts of the elements that a selector finds.
func texts(selector string) string {
	return fmt.Sprintf("[...document.querySelectorAll(%q)].map(e => e.textContent).join(' | ')", selector)
}

func click(t *testing.T, b *rig.Browser, text string) {
	t.Helper()
	b.Await(t, fmt.Sprintf("[...document.links].find(a => a.textContent == %q).click()", text), "undefined")
}

func TestUIInChromium(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Topology: "leaf-spine:2x3", Mode: model.ModeTorii, Switches: lab.SwitchOVS})
	c.Apply(t, twins)
	flows := newFan(t, c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"))
	c.Settle(t)
	server := c.Node(t, c.Server.Node.Name)
	address, stop := startUI(t, server)
	b := server.Browser(t)
	const summary, firstColumn = "#summary", "td:first-child"

	// The map follows the fabric, with no reload.
	b.Open(t, address)
	b.Await(t, texts(summary), "Mode torii. Hosts online: 3 of 3. Failed paths: 0.")
	b.Await(t, texts("svg text"), "leaf1 | leaf2 | leaf3 | spine1 | spine2 | host1 | host2 | host3")
	b.Eval(t, "window.loaded = 'once'")
	flows.until(t, c.Hosts[0], "both paths are live", func(paths []path) bool { return count(paths, func(p path) bool { return p.State == "live" }) == 2 })
	rig.Check(t, c.Lab.CutSilently("leaf2", "spine1"))
	c.Hosts[2].Agent.Stop(t)
	rig.Eventually(t, "the page has the failed path", func() bool {
		flows.whole(t)
		return strings.HasPrefix(b.Eval(t, texts("td")), "host1 | host2 | 1 of 2 | root 1") &&
			b.Eval(t, texts("path.suspect")) == "[leaf1:spine1, spine1:leaf1] | [leaf2:spine1, spine1:leaf2]" &&
			b.Eval(t, texts("rect.down + text")) == "host3"
	})
	b.Screenshot(t, "fabric")
	rig.Check(t, c.Lab.Mend("leaf2", "spine1"))
	flows.until(t, c.Hosts[0], "the path is mended", func(paths []path) bool { return count(paths, isDead) == 0 })
	b.Await(t, texts(summary), "Mode torii. Hosts online: 2 of 3. Failed paths: 0.")
	b.Await(t, "window.loaded", "once")
	b.Await(t, "performance.getEntriesByType('resource').every(r => r.name.startsWith(location.origin) && r.responseStatus == 200)", "true")

	// From a tenant to its ports.
	click(t, b, "Tenants")
	b.Await(t, texts(firstColumn), "acme | globex")
	click(t, b, "acme")
	b.Await(t, texts(firstColumn), "acme/web")
	click(t, b, "acme/web")
	b.Await(t, texts("tr:first-child td:nth-child(-n+4)"), "acme/web/a | host1 | 52:54:00:00:01:0a | 10.0.1.10, fd00:1::10")
	b.Screenshot(t, "ports")

	// Text stays text.
	const hostile = `"><img src=x>`
	b.Open(t, address+"ports?path="+url.QueryEscape(hostile))
	b.Await(t, "document.querySelector('input').value + document.images.length + document.querySelector('main').innerText.includes('<img')", hostile+"0true")

	// Only who has the address gets in, and only to read.
	status := func(args string) string { return server.Sh(t, "curl -so /dev/null -w '%{http_code}' "+args) }
	origin := address[:strings.LastIndex(address[:len(address)-1], "/")]
	if got := status(origin+"/ports") + status(origin+"/") + status("-d x "+address+"ports"); got != "403403405" {
		t.Errorf("got the statuses %s", got)
	}
	rig.Mentions(t, server.Fails(t, 2, "weft", "ui", "--listen", "0.0.0.0:7480"), `"0.0.0.0:7480"`, "loopback")
	stop()
	b.Await(t, "document.getElementById('lost').hidden", "false")

	// A tenant sees its own.
	credential := filepath.Join(rig.Scratch(t), "globex.yaml")
	c.Weft(t, "credential", "create", "globex", "--role", "tenant", "--tenant", "globex", "--file", credential)
	address, _ = startUI(t, server, "WEFT_CONFIG="+credential)
	b.Open(t, address)
	b.Await(t, texts(firstColumn), "globex/web")
	click(t, b, "Fabric")
	b.Await(t, "document.querySelectorAll('main .trouble').length + ' ' + document.querySelectorAll('svg').length", "1 0")
}
