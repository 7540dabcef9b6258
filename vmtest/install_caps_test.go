package vmtest

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// Unlike the containers, this needs no systemd, so the soak can run it on Linux 6.1.
func TestAgentWithTheUnitsCapabilities(t *testing.T) {
	unit, err := os.ReadFile("../dist/systemd/weft-agent.service")
	rig.Check(t, err)
	granted := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.+)$`).FindSubmatch(unit)[1]
	bounds := "-all" + strings.ToLower(strings.NewReplacer("CAP_", ",+", " ", "").Replace(string(granted)))

	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	h := c.Hosts[1]
	a, b := c.Hosts[0].Guest(t, "acme/web/a"), h.Guest(t, "acme/web/b")
	h.Agent.Stop(t)

	var log strings.Builder
	agent := h.Command(t.Context(), "setpriv", "--bounding-set", bounds, "--inh-caps", "-all", rig.Binary(), "agent",
		"--uplink", h.Uplink, "--data-dir", h.DataDir(), "--socket", h.Socket(), "--pin-dir", h.PinDir())
	agent.Stderr = &log
	rig.Check(t, h.Start(agent))
	t.Cleanup(func() {
		_ = agent.Wait() // the end of the test has killed it
		if t.Failed() {
			t.Log(&log)
		}
	})
	rig.Eventually(t, "the agent has taken over", func() bool {
		_, err := h.Output(rig.Context(t), "weft", "status")
		return err == nil
	})
	fresh := h.Guest(t, "acme/web/c")
	a.Ping(t, b.IPv4)
	a.Ping(t, fresh.IPv4)
	h.Weft(t, "reset", "--force")
}
