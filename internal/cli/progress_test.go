package cli

import (
	"os"
	"strings"
	"testing"
)

func TestProgressShowsOnlyOnATerminal(t *testing.T) {
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer terminal.Close()
	var out strings.Builder
	newProgressBar(&out, "planning").show(0.5)
	if !isTerminal(terminal) || out.Len() > 0 {
		t.Fatalf("a terminal was not known, or a pipe got %q", out.String())
	}

	bar := newProgressBar(terminal, "planning")
	bar.w = &out
	bar.show(0.5)
	bar.show(0.501)
	bar.erase()
	if want := "\rplanning [" + strings.Repeat("#", 20) + strings.Repeat(" ", 20) + "]  50%\r\x1b[K"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}
