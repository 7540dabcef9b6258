package cli

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"weft/internal/rpc"
)

// A progressBar rewrites one line of a terminal. Anywhere else it shows nothing.
type progressBar struct {
	w       io.Writer
	label   string
	percent int // as shown; -1 before that
}

func newProgressBar(w io.Writer, label string) *progressBar {
	if !isTerminal(w) {
		w = io.Discard
	}
	return &progressBar{w: w, label: label, percent: -1}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

// show takes how much is done, from 0 to 1.
func (b *progressBar) show(done float64) {
	const width = 40
	if percent := int(100 * done); percent > b.percent {
		b.percent = percent
		fmt.Fprintf(b.w, "\r%s [%-*s] %3d%%", b.label, width, strings.Repeat("#", percent*width/100), percent)
	}
}

func (b *progressBar) erase() {
	if b.percent >= 0 {
		fmt.Fprint(b.w, "\r\x1b[K")
	}
}

// A counter tells how far the stages of a long command are: on one line of a
// terminal, and anywhere else on a line for each tenth.
type counter struct {
	w        io.Writer
	terminal bool
	stage    string // as shown; empty while nothing is
	step     int
}

func newCounter(w io.Writer) *counter { return &counter{w: w, terminal: isTerminal(w)} }

// show says nothing of a stage that is over in a moment.
func (c *counter) show(stage string, done, total int, unit string) {
	const few = 1000
	if total <= few {
		return
	}
	steps, line := 10, "%s: %d of %d %s\n"
	if c.terminal {
		steps, line = 100, "\r%s: %d of %d %s\x1b[K"
	}
	if step := done * steps / total; stage != c.stage || step != c.step {
		c.stage, c.step = stage, step
		fmt.Fprintf(c.w, line, stage, done, total, unit)
	}
}

// relay shows a server's progress, if there is any.
func (c *counter) relay(p *rpc.Progress) {
	unit := "ports"
	if p.GetStage() == "writing" {
		unit = "records"
	}
	c.show(p.GetStage(), int(p.GetDone()), int(p.GetTotal()), unit)
}

func (c *counter) erase() {
	if c.terminal && c.stage != "" {
		fmt.Fprint(c.w, "\r\x1b[K")
	}
	c.stage = ""
}
