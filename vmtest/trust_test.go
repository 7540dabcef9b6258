package vmtest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"weft/internal/enrol"
	"weft/internal/pki"
	"weft/vmtest/internal/rig"
)

// age gives a host the certificate that it would have had, had it been off for so many days.
func age(t *testing.T, c *rig.Cluster, host *rig.Host, days int) {
	t.Helper()
	pem, err := os.ReadFile(filepath.Join(c.Server.Node.DataDir(), "ca.pem"))
	rig.Check(t, err)
	ca, err := pki.ParseAuthority(pem)
	rig.Check(t, err)
	ca.Now = func() time.Time { return time.Now().AddDate(0, 0, -days) }
	own, err := enrol.Load(host.DataDir())
	rig.Check(t, err)
	cert, err := ca.Renew(own.Certificate())
	rig.Check(t, err)
	rig.Check(t, own.Adopt(ca.Certificate(), cert))
	rig.Check(t, own.SaveCertificate())
}

func TestHostsReturnAfterAYear(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	underTraffic(t, c, func(check func()) {
		late, early := c.Hosts[0], c.Hosts[1]
		ports := c.Weft(t, "get", "ports", "-o", "json")
		stale, _, _ := strings.Cut(strings.Split(c.Weft(t, "get", "tokens"), "\n")[1], " ")
		c.Weft(t, "token", "revoke", stale) // the agents have it in their arguments
		for host, days := range map[*rig.Host]int{late: 400, early: 300} {
			host.Agent.Kill(t)
			age(t, c, host, days)
			host.Agent.Start(t)
		}
		rig.Eventually(t, "the certificate is renewed", func() bool {
			own, err := enrol.Load(early.DataDir())
			return err == nil && !own.Due()
		})
		awaitWarning(t, late, "certificate", "expired at", "--join TOKEN")
		rig.Eventually(t, "the log has the remedy", func() bool { return strings.Contains(late.Agent.Log(), "weft join TOKEN") })
		check()

		late.Agent.Kill(t)
		late.Agent.Start(t, "--join", strings.TrimSpace(c.Weft(t, "token", "create")))
		c.WaitHealthy(t)
		if now := c.Weft(t, "get", "ports", "-o", "json"); now != ports {
			t.Errorf("the ports were\n%s\nand are\n%s", ports, now)
		}
	})
}
