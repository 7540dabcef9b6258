package repo_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"connectrpc.com/connect"

	"weft/internal/etcdtest"
	"weft/internal/rpc"
	"weft/repo"
)

// With this variable, each server that a test starts keeps its store in the machine's etcd.
const useExternal = "WEFT_TEST_EXTERNAL_ETCD"

// notOfTheAPI are the files whose tests are about the embedded etcd or certificates, or start their own external one.
var notOfTheAPI = []string{"address_test.go", "care_test.go", "external_test.go", "members_test.go", "mirror_test.go", "renewal_test.go", "serve_test.go"}

var externals sync.Map // by data directory

func newEtcd(t *testing.T, flags ...string) (*etcdtest.Etcd, repo.Etcd) {
	e := must(etcdtest.New(t.TempDir(), flags...))
	t.Cleanup(e.Stop)
	return e, flagsOf(e)
}

func flagsOf(e *etcdtest.Etcd) repo.Etcd {
	return repo.Etcd{URLs: []string{e.URL}, CAFile: e.CAFile, CertFile: e.CertFile, KeyFile: e.KeyFile}
}

// etcdFor returns the external etcd, if this run uses any, of a server that starts a cluster or restarts.
func etcdFor(t *testing.T, dir string) repo.Etcd {
	if os.Getenv(useExternal) == "" {
		return repo.Etcd{}
	}
	e, ok := externals.Load(dir)
	if !ok {
		e, _ = newEtcd(t)
		externals.Store(dir, e)
	}
	return flagsOf(e.(*etcdtest.Etcd))
}

// storeFile is where the server's etcd, of either kind, keeps its keys.
func (c *cluster) storeFile() string {
	dir := filepath.Join(c.dir, "etcd")
	if e, ok := externals.Load(c.dir); ok {
		dir = e.(*etcdtest.Etcd).DataDir
	}
	return filepath.Join(dir, "member/snap/db")
}

func TestAPIOnExternalEtcd(t *testing.T) {
	t.Parallel()
	var tests []string
	for _, file := range must(filepath.Glob("*_test.go")) {
		text := must(os.ReadFile(file))
		if slices.Contains(notOfTheAPI, file) || strings.HasPrefix(string(text), "//go:build") {
			continue
		}
		for _, m := range regexp.MustCompile(`(?ms)^func (Test\w+)\(t .*?^}`).FindAllStringSubmatch(string(text), -1) {
			if !strings.Contains(m[0], "newServers(") { // which have etcd inside in either run
				tests = append(tests, m[1])
			}
		}
	}
	cmd := exec.CommandContext(t.Context(), must(os.Executable()), "-test.v", "-test.run=^("+strings.Join(tests, "|")+")$")
	if deadline, ok := t.Deadline(); ok { // so that it is the one to say what hangs
		cmd.Args = append(cmd.Args, "-test.timeout="+(time.Until(deadline)*9/10).String())
	}
	cmd.Env = append(os.Environ(), useExternal+"=1")
	out, err := cmd.CombinedOutput()
	if passed := strings.Count(string(out), "\n--- PASS"); err != nil || passed != len(tests) || passed == 0 {
		t.Errorf("%d of %d passed (%v):\n%s", passed, len(tests), err, out)
	}
	t.Logf("%d tests took %v of CPU", len(tests), cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())
}

func TestServersShareAnExternalEtcd(t *testing.T) {
	t.Parallel()
	etcd, flags := newEtcd(t)
	s := newServers(t, 2, func(c *repo.Config) { c.Etcd = flags })
	s[0].sees("s1 full healthy", "s2 full healthy")
	// Far more than the 128 operations of one transaction.
	s[1].apply(tenant("acme", numbered(2500)...))
	checkUnique(t, s[0].ports(""), 2500)

	etcd.Stop()
	s[0].sees("s1 full no-quorum", "s2 full no-quorum")
	equal(t, "ports without etcd", len(s[1].ports("acme/web/p1")), 1)
	equal(t, "starting etcd", etcd.Start(), nil)
	s[0].sees("s1 full healthy", "s2 full healthy")
	s[1].restart()

	equal(t, "removing the one that is called", s[0].remove("s1"), nil)
	awaitRemoval(t, s[0].config, s[0].stopped)
	refused(t, s[1].remove("s2"), connect.CodeFailedPrecondition, "the last")
	must(s[1].Config.DeletePort(s[1].ctx, &rpc.DeletePortRequest{Name: "acme/web/p1"}))
}

func TestExternalEtcdFaults(t *testing.T) {
	t.Parallel()
	_, occupied := newEtcd(t)
	_, empty := newEtcd(t)
	first := newServers(t, 1, func(c *repo.Config) { c.Etcd = occupied })[0]
	token := first.tokenFor("server")
	embedded := newServers(t, 1)[0]
	foreignToken := embedded.tokenFor("server")
	onlyCA := t.TempDir()
	equal(t, "copying a CA", os.Link(filepath.Join(embedded.dir, "ca.pem"), filepath.Join(onlyCA, "ca.pem")), nil)
	with := func(change func(*repo.Etcd)) repo.Etcd {
		e := occupied
		change(&e)
		return e
	}
	at := func(url string) repo.Etcd { return with(func(e *repo.Etcd) { e.URLs = []string{url} }) }
	check := func(faults map[string]repo.Config) {
		for want, config := range faults {
			if config.Listen = "127.0.0.1:0"; config.DataDir == "" {
				config.DataDir = t.TempDir()
			}
			says(t, repo.Serve(first.ctx, config), want)
		}
	}
	check(map[string]repo.Config{
		"is plain text":                          {Etcd: at("http://" + ownAddress())},
		"is not a member's URL":                  {Etcd: at(ownAddress())},
		"check that it runs there":               {Etcd: at("https://" + ownAddress())},
		"needs --etcd-cert":                      {Etcd: repo.Etcd{URLs: occupied.URLs}},
		"holds no certificate":                   {Etcd: with(func(e *repo.Etcd) { e.CAFile = e.KeyFile })},
		"does not match":                         {Etcd: with(func(e *repo.Etcd) { e.KeyFile = empty.KeyFile })},
		"check --etcd-ca":                        {Etcd: with(func(e *repo.Etcd) { e.CAFile = empty.CAFile })},
		"has signed --etcd-cert":                 {Etcd: with(func(e *repo.Etcd) { e.CertFile, e.KeyFile = empty.CertFile, empty.KeyFile })},
		"holds a cluster already":                {Etcd: occupied},
		"holds another cluster":                  {Etcd: occupied, DataDir: onlyCA},
		"with another CA":                        {Etcd: occupied, Join: foreignToken},
		"does not hold this server's cluster":    {Etcd: empty, Join: token},
		"the same --etcd as the others":          {Join: token},
		"from the other servers: leave out --et": {Etcd: occupied, Join: token, ReadOnly: true},
	})
	first.sees("s1 full healthy")
	first.stop()
	embedded.stop()
	check(map[string]repo.Config{
		"give it the --etcd that it had": {DataDir: first.dir},
		"if its data is lost":            {DataDir: first.dir, Etcd: empty},
		"has its own store":              {DataDir: embedded.dir, Etcd: empty},
	})
}
