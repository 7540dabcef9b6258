package setup

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"weft/internal/nstest"
)

func TestSetKeepsTheRest(t *testing.T) {
	for _, tt := range []struct{ before, want string }{
		{"", "version: 1\nuplink: eth1\n"},
		{"# Ours", "# Ours\nversion: 1\nuplink: eth1\n"},
		{"---\n", "version: 1\nuplink: eth1\n"},
		{"# Why\nUplink: eth0 # fast\nname: 010", "# Why\nUplink: eth1 # fast\nname: 010\n"},
		{"uplink:\nname: no\n", "uplink: eth1\nname: no\n"},
		{"{name: a}", "{name: a, uplink: eth1}\n"},
		{"\xff\xfea\x00:\x00 \x00b\x00", "a: b\nuplink: eth1\n"},
		{"uplink:   [eth1]", "uplink:   [eth1]"},
	} {
		path := filepath.Join(t.TempDir(), "agent.yaml")
		nstest.Check(t, os.WriteFile(path, []byte(tt.before), 0o600))
		s, err := readSettings(path)
		nstest.Check(t, err)
		changed, err := s.set("uplink", "eth1")
		nstest.Check(t, err)
		if got, _ := os.ReadFile(path); string(got) != tt.want || changed != (tt.before != tt.want) {
			t.Errorf("%q became %q (changed: %v), want %q", tt.before, got, changed, tt.want)
		}
	}
}

func TestValuesStayText(t *testing.T) {
	path := filepath.Join(t.TempDir(), "server.yaml")
	for _, values := range [][]string{{"null"}, {"010"}, {"#a"}, {"a\nb: c"}, {"*x", "[fd00::1]:7460", `"`}} {
		s, err := readSettings(path)
		nstest.Check(t, err)
		_, err = s.set("advertise", values...)
		nstest.Check(t, err)
		s, err = readSettings(path)
		nstest.Check(t, err)
		if got := s.values["advertise"]; !slices.Equal(got, values) || s.get("advertise") != strings.Join(values, ",") || len(s.values) != 1 {
			t.Errorf("wrote %q, and read %q", values, s.values)
		}
	}
}

func TestSettingsThatCannotBeEdited(t *testing.T) {
	path := filepath.Join(t.TempDir(), "agent.yaml")
	for text, want := range map[string]string{
		"version: 2":        "upgrade weft",
		"a: b\n---\nc: d":   "one document",
		"uplink eth0":       "agent.yaml:1",
		"a: b\n\tuplink: c": "agent.yaml:2",
	} {
		nstest.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if _, err := readSettings(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error that says %q", text, err, want)
		}
	}
}
