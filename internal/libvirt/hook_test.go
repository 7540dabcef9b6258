package libvirt

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"weft/internal/rpc"
)

const (
	testUUID = "0f6b2c1e-7a54-4d0e-9c57-3b1f5a8e2d10"

	onWeb     = `<interface type='bridge'><mac address='52:54:00:00:00:01'/><source bridge='br-web'/><target dev='vnet1'/></interface>`
	viaWeb    = `<interface type='network'><mac address='52:54:00:00:00:02'/><source network='n' bridge='br-web'/><target dev='vnet2'/></interface>`
	ethernet  = `<interface type='ethernet'><mac address='52:54:00:00:00:0a'/><target dev='vnet3'/></interface>`
	elsewhere = `<interface type='bridge'><mac address='52:54:00:00:00:04'/><source bridge='br0'/><target dev='vnet4'/></interface>`
)

func domainXML(metadata string, interfaces ...string) string {
	return fmt.Sprintf("<domain type='kvm'><name>web1</name><uuid>%s</uuid><metadata>%s</metadata><devices>%s</devices></domain>",
		testUUID, metadata, strings.Join(interfaces, ""))
}

func naming(mac, port string) string {
	return fmt.Sprintf("<w:ports xmlns:w='urn:weft:libvirt:1'><w:port mac='%s' name='%s'/></w:ports>", mac, port)
}

func isWeb(bridge string) bool { return bridge == "br-web" }

// A bench is a hook whose agent notes what it is asked.
type bench struct {
	Hook
	asked   []string
	refusal error
}

func newBench(t *testing.T) *bench {
	b := &bench{Hook: Hook{IsOurs: isWeb, MarkerDir: t.TempDir(), Status: StatusDir(t.TempDir()), Log: io.Discard}}
	b.Plug = func(_ context.Context, req *rpc.PlugRequest) (*rpc.PlugResponse, error) {
		occasion := strings.TrimPrefix(req.GetOccasion().String(), "OCCASION_")
		b.asked = append(b.asked, strings.Join(strings.Fields(fmt.Sprintln(occasion, req.GetGuest(), req.GetPort(), req.GetBridge(), req.GetMac(), req.GetDevice())), " "))
		return nil, b.refusal
	}
	return b
}

func TestHookFindsInterfaces(t *testing.T) {
	for _, c := range []struct {
		name, operation, domain string
		want                    []string
		fault                   string
	}{
		{name: "a start", operation: "start", domain: domainXML(naming("52:54:00:00:00:0A", "Acme/db/db1"), onWeb, elsewhere, viaWeb, ethernet), want: []string{
			"START web1 br-web 52:54:00:00:00:01 vnet1", "START web1 br-web 52:54:00:00:00:02 vnet2", "START web1 acme/db/db1 52:54:00:00:00:0a vnet3",
		}},
		{name: "a TAP that is only named", operation: "prepare", domain: domainXML("", onWeb), want: []string{"START web1 br-web 52:54:00:00:00:01"}},
		{name: "a running guest", operation: "reconnect", domain: domainXML("", onWeb), want: []string{"RUNNING web1 br-web 52:54:00:00:00:01 vnet1"}},
		{name: "a device from the future", operation: "start", domain: domainXML("", "<disk/><interface type='new'/>", onWeb), want: []string{"START web1 br-web 52:54:00:00:00:01 vnet1"}},
		{name: "an operation from the future", operation: "new", domain: domainXML("", onWeb)},
		{name: "another's guest", operation: "start", domain: domainXML("", elsewhere, ethernet)},
		{name: "another's metadata", operation: "start", domain: domainXML(strings.Replace(naming("52:54:00:00:00:0a", "a/b/c"), "weft", "warp", 1), ethernet)},
		{name: "metadata on another's bridge", operation: "start", domain: domainXML(naming("52:54:00:00:00:04", "a/b/c"), elsewhere)},
		{name: "no XML", operation: "start", domain: "<domain><name>"},
		{name: "a bad path", operation: "prepare", domain: domainXML(naming("52:54:00:00:00:0a", "db1"), ethernet), fault: `"db1" does not name a port`},
		{name: "a bad MAC", operation: "prepare", domain: domainXML(naming("52:54", "a/b/c"), ethernet), fault: `"52:54" is not a MAC`},
		{name: "two ports for a MAC", operation: "prepare", domain: domainXML(naming("52:54:00:00:00:0a", "a/b/c")+naming("52:54:00:00:00:0a", "a/b/d"), ethernet), fault: "both a/b/c and a/b/d"},
		{name: "a running guest's bad metadata", operation: "reconnect", domain: domainXML(naming("", ""), onWeb), want: []string{"RUNNING web1 br-web 52:54:00:00:00:01 vnet1"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBench(t)
			err := b.Run(t.Context(), c.operation, strings.NewReader(c.domain))
			if (err != nil) != (c.fault != "") || !strings.Contains(fmt.Sprint(err), c.fault) {
				t.Errorf("got the error %v, want %q", err, c.fault)
			}
			if !slices.Equal(b.asked, c.want) {
				t.Errorf("the agent was asked %q, want %q", b.asked, c.want)
			}
		})
	}
}

func TestRefusalStopsOnlyAStart(t *testing.T) {
	b := newBench(t)
	b.refusal = errors.New("in use")
	if err := b.Run(t.Context(), "start", strings.NewReader(domainXML("", onWeb, viaWeb))); !errors.Is(err, b.refusal) || len(b.asked) != 1 {
		t.Errorf("a start got %v after %q", err, b.asked)
	}
	b.asked = nil
	if err := b.Run(t.Context(), "reconnect", strings.NewReader(domainXML("", onWeb, viaWeb))); err != nil || len(b.asked) != 2 {
		t.Errorf("a running guest got %v after %q", err, b.asked)
	}
}

func TestOnlyAMigrationIsAMove(t *testing.T) {
	for steps, want := range map[string]string{
		"migrate prepare start started":             "MIGRATION",
		"migrate prepare (later) start":             "MIGRATION",
		"migrate prepare start started start":       "START",
		"migrate prepare stopped prepare start":     "START",
		"migrate (later) prepare start":             "START",
		"migrate prepare start (booting) started":   "START",
		"migrate prepare start (migrating) started": "MIGRATION",
	} {
		b := newBench(t)
		for step := range strings.FieldsSeq(steps) {
			var err error
			switch job := map[string]string{"(booting)": "start", "(migrating)": "migration in"}[step]; {
			case step == "(later)":
				err = os.Chtimes(filepath.Join(b.MarkerDir, "incoming-"+testUUID), time.Time{}, time.Now().Add(-markerLife-time.Second))
			case job != "":
				err = os.WriteFile(filepath.Join(string(b.Status), "web1.xml"), []byte("<domstatus><job async='"+job+"'/></domstatus>"), 0o600)
			default:
				err = b.Run(t.Context(), step, strings.NewReader(domainXML("", onWeb)))
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if last := b.asked[len(b.asked)-1]; !strings.HasPrefix(last, want) {
			t.Errorf("after %s the agent was asked %q, want %s", steps, last, want)
		}
	}
}

func TestHookNeverHangs(t *testing.T) {
	for operation, limit := range map[string]time.Duration{"start": timeout, "reconnect": reconnectTimeout} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t)
			b.Plug = func(ctx context.Context, _ *rpc.PlugRequest) (*rpc.PlugResponse, error) {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			began := time.Now()
			err := b.Run(t.Context(), operation, strings.NewReader(domainXML("", onWeb, viaWeb)))
			if time.Since(began) != limit || (err != nil) != (operation == "start") {
				t.Errorf("with a frozen agent, %s ended after %s with %v", operation, time.Since(began), err)
			}

			endless, _ := io.Pipe()
			defer endless.Close()
			began = time.Now()
			if err := b.Run(t.Context(), operation, endless); err != nil || time.Since(began) != limit {
				t.Errorf("with input that never ends, %s ended after %s with %v", operation, time.Since(began), err)
			}
		})
	}
}

func FuzzDomain(f *testing.F) {
	f.Add(domainXML(naming("52:54:00:00:00:0a", "acme/db/db1"), onWeb, viaWeb, ethernet, elsewhere))
	f.Add("<domstatus><job async='start'/>" + domainXML("", onWeb) + "</domstatus>")
	f.Add("<domain><uuid>../../x</uuid><devices><interface type='bridge'/><interface type='ethernet'/></devices></domain>")
	f.Fuzz(func(t *testing.T, text string) {
		parseStatus([]byte(text)).guest("vnet1", [6]byte{0xfe, 0x54, 0, 0, 0, 1})
		d, err := parseDomain([]byte(text))
		if err != nil {
			return
		}
		if m := markerOf("/dir", d); m != "" && filepath.Dir(string(m)) != "/dir" {
			t.Errorf("the marker is at %s", m)
		}
		nics, _ := d.nics(isWeb)
		for _, n := range nics {
			if n.mac.IsZero() || n.mac.IsMulticast() || (n.port == "") != (n.bridge == "br-web") {
				t.Errorf("took the interface %+v", n)
			}
		}
	})
}
