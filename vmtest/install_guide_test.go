package vmtest

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// A guide is the shell blocks of docs/install.md.
type guide struct {
	blocks []*block
	token  string // the last that a command printed
}

// A block's first line is a comment that says where it runs.
type block struct {
	section, where, script string
	ran                    bool
}

var (
	guidePart = regexp.MustCompile("(?ms)^##+ ([^\n]+)$|^```sh\n(.*?)^```$")
	joinToken = regexp.MustCompile(`weft1_\w+`)
)

func readGuide(t *testing.T) *guide {
	text, err := os.ReadFile("../docs/install.md")
	rig.Check(t, err)
	g, section := &guide{}, ""
	for _, m := range guidePart.FindAllStringSubmatch(string(text), -1) {
		if m[1] != "" {
			section = m[1]
			continue
		}
		where, script, _ := strings.Cut(m[2], "\n")
		g.blocks = append(g.blocks, &block{section: section, where: where, script: script})
	}
	return g
}

// take returns the scripts of a section that are for one of the places.
func (g *guide) take(t *testing.T, section string, places ...string) (scripts []string) {
	t.Helper()
	for _, b := range g.blocks {
		for _, place := range places {
			if b.section == section && b.where == "# "+place {
				scripts, b.ran = append(scripts, b.script), true
			}
		}
	}
	if scripts == nil {
		t.Fatalf("the guide has no block under %q for %q", section, places)
	}
	return scripts
}

// follow runs a section's commands on each host in turn, and returns their output.
func (g *guide) follow(t *testing.T, section string, hosts ...*rig.Container) string {
	t.Helper()
	var all strings.Builder
	for _, h := range hosts {
		for _, script := range g.take(t, section, "On each host", "On "+h.Name) {
			all.WriteString(g.run(t, h, script) + "\n")
		}
	}
	return all.String()
}

// run runs a script as a reader would, with the latest token for TOKEN.
func (g *guide) run(t *testing.T, h *rig.Container, script string) string {
	t.Helper()
	out := h.Sh(t, strings.ReplaceAll(script, "TOKEN", g.token))
	if token := joinToken.FindString(out); token != "" {
		g.token = token
	}
	return out
}

func (g *guide) checkAllRan(t *testing.T) {
	for _, b := range g.blocks {
		if !b.ran {
			t.Errorf("nothing runs this block under %q:\n%s\n%s", b.section, b.where, b.script)
		}
	}
}
