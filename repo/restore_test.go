package repo_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"testing/iotest"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo"
)

func (c *cluster) backup() (file []byte, stale bool) {
	stream := must(c.Backup.Backup(c.ctx, &rpc.BackupRequest{}))
	defer stream.Close()
	for stream.Receive() {
		file, stale = append(file, stream.Msg().GetData()...), stream.Msg().GetStale()
	}
	equal(c.t, "the backup's error", stream.Err(), nil)
	return file, stale
}

func restored(t *testing.T, file []byte) *cluster {
	t.Helper()
	config := serverConfig(t, "restored")
	config.Etcd = etcdFor(t, config.DataDir)
	must(repo.Restore("the file", bytes.NewReader(file), config.DataDir))
	return startWith(t, config)
}

func firstBackup() []byte { return must(os.ReadFile("testdata/version-1.backup")) }

func TestTheFirstVersionOfABackupIsRestored(t *testing.T) {
	t.Parallel()
	c := restored(t, firstBackup())
	var got []string
	for _, p := range c.ports("acme/web") {
		got = append(got, p.GetName()+" "+p.GetIps()[0]+" "+p.GetBinding().GetHost())
	}
	equal(t, "ports", got, []string{"acme/web/a 10.0.0.2 h1", "acme/web/b 10.0.0.3 "})
}

func TestASurvivorsBackupBringsTheQuorumBack(t *testing.T) {
	t.Parallel()
	s := newServers(t, 2)
	s[0].apply(tenant("acme", "a", "b"))
	host, before := s[0].join("h1"), s[0].export()
	old := must(s[0].clientFor(host).Directory.Bind(s[0].ctx, &rpc.BindRequest{Port: "acme/web/a"})).GetPort().GetBinding()
	s[1].stop()
	file, stale := s[0].backup()
	equal(t, "stale", stale, true)
	s[0].stop()

	// Each restore of it passes the one before.
	var c *cluster
	last := old
	for range 2 {
		c = restored(t, file)
		equal(t, "the configuration", c.export(), before)
		equal(t, "the binding", c.ports("acme/web/a")[0].GetBinding(), old)
		now := must(c.at(host, c.config.Listen).Directory.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/b"})).GetPort().GetBinding()
		if now.GetEpoch() <= last.GetEpoch() || now.GetGeneration() < last.GetGeneration()+1<<30 {
			t.Errorf("the binding %v is not far ahead of %v", now, last)
		}
		last = now
	}
	servers, _ := c.servers()
	equal(t, "servers", len(servers), 1)
	joiner := serverConfig(t, "s2")
	joiner.Join, joiner.Etcd = c.tokenFor("server"), c.config.Etcd
	equal(t, "a new server's ports", startWith(t, joiner).pin().ports(""), c.ports(""))
}

func TestHostsReclaimTheirPorts(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme", "a")
	config.Networks[0].Bridge = "br-web"
	c.apply(config)
	h1, h2 := c.join("h1"), c.join("h2")
	file, _ := c.backup()

	bind := func(host rpc.DirectoryServiceClient, port string) *rpc.Port {
		return must(host.Bind(c.ctx, &rpc.BindRequest{Port: port, Move: true})).GetPort()
	}
	automatic := func(host rpc.DirectoryServiceClient, mac string) *rpc.Port {
		return bind(host, must(host.EnsurePort(c.ctx, &rpc.EnsurePortRequest{Network: "acme/web", Mac: mac, Guest: "vm"})).GetPort().GetName())
	}
	one, two := c.clientFor(h1), c.clientFor(h2)
	older, newer := bind(one.Directory, "acme/web/a"), bind(two.Directory, "acme/web/a")
	unlucky, lucky := automatic(one.Directory, "52:54:00:00:00:01"), automatic(one.Directory, "52:54:00:00:00:02")
	c.apply(tenant("globex", "late"))
	declared, late := bind(one.Directory, "globex/web/late"), c.join("h3")
	refused(t, errOf(one.Backup.Reclaim(c.ctx, &rpc.ReclaimRequest{Port: older})), connect.CodeFailedPrecondition, "not from before a restore")
	lostVNI := must(c.Config.ListNetworks(c.ctx, &rpc.ListNetworksRequest{Path: "globex"})).GetNetworks()[0].GetVni()
	c.stop()

	c = restored(t, file)
	one, two = c.at(h1, c.config.Listen), c.at(h2, c.config.Listen)
	reclaim := func(host rpc.BackupServiceClient, p *rpc.Port) *rpc.Port {
		return must(host.Reclaim(c.ctx, &rpc.ReclaimRequest{Port: p})).GetPort()
	}
	reclaim(two.Backup, newer)
	equal(t, "the latest binding", reclaim(one.Backup, older).GetBinding(), newer.GetBinding())
	refused(t, errOf(one.Backup.Reclaim(c.ctx, &rpc.ReclaimRequest{Port: newer})), connect.CodePermissionDenied)
	refused(t, errOf(one.Backup.Reclaim(c.ctx, &rpc.ReclaimRequest{Port: declared})), connect.CodeNotFound)
	refused(t, errOf(c.at(late, c.config.Listen).Directory.CheckMember(c.ctx, &rpc.CheckMemberRequest{})), connect.CodeUnauthenticated, "backup")

	must(c.Config.CreatePort(c.ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: unlucky.GetName(), Ips: []string{unlucky.GetIps()[0], "fd00::99"}}}))
	back := reclaim(one.Backup, lucky)
	equal(t, "an automatic port", append(back.GetIps(), back.GetName(), back.GetBinding().GetHost()), append(lucky.GetIps(), lucky.GetName(), "h1"))
	back = reclaim(one.Backup, unlucky)
	if back.GetName() == unlucky.GetName() || back.GetMac() != unlucky.GetMac() || slices.Contains(back.GetIps(), unlucky.GetIps()[0]) || !slices.Contains(back.GetIps(), unlucky.GetIps()[1]) {
		t.Errorf("a port whose name and first address were taken came back as %v", back)
	}

	// What the restored cluster decides holds against all from before.
	bind(one.Directory, "acme/web/a")
	equal(t, "the host", reclaim(two.Backup, newer).GetBinding().GetHost(), "h1")
	c.apply(tenant("initech"))
	if vni := must(c.Config.ListNetworks(c.ctx, &rpc.ListNetworksRequest{Path: "initech"})).GetNetworks()[0].GetVni(); vni <= lostVNI {
		t.Errorf("VNI %d may be a lost network's", vni)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestAnInterruptedRestoreStartsNothing(t *testing.T) {
	t.Parallel()
	config, file := serverConfig(t, "s1"), firstBackup()
	midway := readerFunc(func([]byte) (int, error) {
		says(t, repo.Serve(t.Context(), config), "has not finished", "weft restore")
		return 0, io.EOF
	})
	says(t, errOf(repo.Restore("f", io.MultiReader(bytes.NewReader(file[:100]), midway), config.DataDir)), "f is cut short")
	says(t, errOf(repo.Restore("f", iotest.ErrReader(syscall.EIO), config.DataDir)), "f cannot be read", "input/output")

	// So a killed one leaves it.
	const nobody = 65534
	equal(t, "setting up", errors.Join(os.WriteFile(filepath.Join(config.DataDir, "restore.unchecked"), file[:100], 0o600), os.Chown(config.DataDir, nobody, nobody)), nil)
	must(repo.Restore("f", bytes.NewReader(file), config.DataDir))
	info := must(os.Stat(filepath.Join(config.DataDir, "restore")))
	equal(t, "owner and mode", []uint32{info.Sys().(*syscall.Stat_t).Uid, uint32(info.Mode())}, []uint32{nobody, 0o600})
	says(t, errOf(repo.Restore("f", bytes.NewReader(file), config.DataDir)), "not empty")
	config.Join = "any"
	says(t, repo.Serve(t.Context(), config), "without --join")
}
