package vmtest

import (
	"os"
	"testing"

	"weft/vmtest/internal/rig"
)

func digGetsARealServersAnswers(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "names", "# main", "outside: nat", "# networks", "apart: {subnets: 10.0.7.0/24, ports: {old: {ips: 10.0.7.7}}}")
	applyTwoTier(t, c, "others")
	host := c.Hosts[0]
	a, twin := settledGuest(t, host, "names/web/a"), settledGuest(t, host, "others/web/a")
	output, _ := keepRunning(t, host.Node, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts",
		"--listen-address=127.0.0.1", "--bind-interfaces", "--host-record=www.example.com,192.0.2.80", "--host-record=secret.example.com,172.16.9.9")
	awaitMention(t, output, "started")
	rig.Check(t, os.WriteFile(host.ResolvConf(), []byte("nameserver 127.0.0.1\n"), 0o600))

	for _, q := range []struct {
		from *rig.Guest
		args string
		want []string
	}{
		{a, "@10.0.1.1 x.db.names.internal", []string{"NOERROR", "flags: qr aa rd ra", "A\t10.0.2.10", "EDNS: version: 0"}},
		{a, "@fd00:1::1 X.Db.Names.Internal AAAA +noedns", []string{"X.Db.Names.Internal.\t30", "fd00:2::10"}},
		{a, "@10.0.2.1 b +tcp", []string{"10.0.1.11", "(TCP)"}},
		{a, "@fd00:1::1 +tcp +keepopen b.web.names.internal c.web.names.internal", []string{"10.0.1.11", "10.0.1.12"}},
		{a, "@10.0.1.1 b +edns=1 +noednsnegotiation", []string{"BADVERS"}},
		{a, "@10.0.1.1 -x 10.0.2.10 -x fd00:1::11", []string{"x.db.names.internal.", "b.web.names.internal."}},
		{a, "@10.0.1.1 old.apart.names.internal -x 10.0.7.7", []string{"A\t10.0.7.7", "PTR\told.apart.names.internal."}},
		{a, "@10.0.1.1 old.apart.names.internal AAAA", []string{"NOERROR", "ANSWER: 0", "SOA"}},
		{a, "@10.0.1.1 apart.names.internal", []string{"NOERROR", "ANSWER: 0", "SOA"}},
		{a, "@10.0.1.1 nowhere.names.internal", []string{"NXDOMAIN", "SOA"}},
		{a, "@10.0.1.1 nobody.web.names.internal", []string{"NXDOMAIN", "SOA"}},
		{a, "@10.0.1.1 www.example.com", []string{"192.0.2.80"}},
		{a, "@fd00:1::1 +tcp -x 192.0.2.80", []string{"www.example.com."}},
		{a, "@10.0.1.1 -x 172.16.9.9", []string{"NXDOMAIN"}},
		{twin, "@10.0.1.1 -x 10.0.2.10", []string{"x.db.others.internal."}},
		{twin, "@10.0.1.1 x.db.names.internal", []string{"NXDOMAIN"}},
		{twin, "@10.0.1.1 -x 10.0.7.7", []string{"NXDOMAIN"}},
		{twin, "@10.0.1.1 www.example.com", []string{"REFUSED"}},
	} {
		rig.Mentions(t, q.from.Sh(t, "dig -r "+q.args), q.want...)
	}
	rig.Mentions(t, a.Sh(t, "dig -r @10.0.1.1 -p 54 +tries=1 b || true"), "connection refused")
	rig.Mentions(t, a.Sh(t, "dig -r @10.0.1.1 -p 54 +tries=1 +tcp b || true"), "connection refused")
}
