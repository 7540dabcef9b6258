package cli

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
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
