package cli

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"weft/internal/client"
	"weft/internal/etcdtest"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/switchd/switchtest"
	"weft/resolver"
)

var update = flag.Bool("update", false, "rewrite the expected output in the scripts")

// patience ends a wait for something that will never happen.
const patience = time.Minute

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"weft": func() {
		// A script must never meet this machine's own settings or server.
		work := os.Getenv("WORK")
		settingsDir, localCredentials = filepath.Join(work, "etc"), filepath.Join(work, "local", "admin.yaml")
		os.Exit(Main())
	}})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		UpdateScripts:       *update,
		RequireExplicitExec: true,
		RequireUniqueNames:  true,
		Setup: func(env *testscript.Env) error {
			env.Values[switchesKey{}] = new(*switchtest.Fabric)
			return writeExample(env)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"await": scriptAwait, "etcd": scriptEtcd, "exits": scriptExits, "host": scriptHost,
			"version": scriptVersion, "unversion": scriptUnversion, "ports": scriptPorts,
			"age": scriptAge, "setenv": scriptSetenv, "switches": scriptSwitches, "until": scriptUntil,
		},
	})
}

// writeExample gives scripts the reference's example, as example.yaml.
func writeExample(env *testscript.Env) error {
	page, err := os.ReadFile("../../docs/file-format.md")
	if err != nil {
		return err
	}
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(page)
	if example == nil {
		return errors.New("docs/file-format.md has no example")
	}
	return os.WriteFile(filepath.Join(env.WorkDir, "example.yaml"), example[1], 0o600)
}

// await DIR
//
// waits for the server that was started in the background with that data
// directory, and points WEFT_CONFIG at it.
func scriptAwait(ts *testscript.TestScript, _ bool, args []string) {
	path := ts.MkAbs(filepath.Join(args[0], "admin.yaml"))
	ts.Setenv("WEFT_CONFIG", path)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(path); err == nil {
			return
		}
	}
	ts.Fatalf("the server did not write %s", path)
}

// etcd DIR
//
// starts the machine's etcd, with its certificates in that directory and its URL in $ETCD.
func scriptEtcd(ts *testscript.TestScript, _ bool, args []string) {
	etcd, err := etcdtest.New(ts.MkAbs(args[0]))
	ts.Check(err)
	ts.Defer(etcd.Stop)
	ts.Setenv("ETCD", etcd.URL)
}

// exits STATUS COMMAND...
//
// is exec for a command that must end with just that status.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// host NAME ADDRESS prompt|stuck [PORT...]
//
// joins a host with the token in stdout, and binds the ports to it. It follows
// the directory as an agent does; a stuck one never programs anything. It hears
// the switch port in $LLDP.
func scriptHost(ts *testscript.TestScript, _ bool, args []string) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	var running sync.WaitGroup
	ts.Defer(func() { cancel(); running.Wait() })

	name, dir := model.HostName(args[0]), ts.MkAbs(args[0])
	token, err := pki.ParseToken(ts.ReadFile("stdout"))
	ts.Check(err)
	credentials, err := client.Join(ctx, token, name, dir)
	ts.Check(err)
	ts.Check(credentials.Save(filepath.Join(dir, "credentials.yaml")))
	c, err := client.New(credentials)
	ts.Check(err)
	for _, port := range args[3:] {
		_, err := c.Directory.Bind(ctx, &rpc.BindRequest{Port: port})
		ts.Check(err)
	}

	r := resolver.New(c, filepath.Join(dir, "cache"), slog.New(slog.DiscardHandler))
	report := model.Host{Address: netip.MustParseAddr(args[1]), MTU: 9000, Version: "v1"}
	report.Neighbours[0].System, report.Neighbours[0].Port, _ = strings.Cut(ts.Getenv("LLDP"), ":")
	r.Report(report)
	running.Go(func() { r.Run(ctx) })
	ts.Check(r.Sync(ctx))
	running.Go(func() {
		for args[2] == "prompt" && ctx.Err() == nil {
			state, changed := r.State()
			r.Programmed(state.Revision)
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	})
}
