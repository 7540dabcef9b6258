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

func TestACounterKeepsToOneLineOfATerminal(t *testing.T) {
	for terminal, want := range map[bool]string{
		false: "writing: 0 of 2000 records\nwriting: 2000 of 2000 records\n",
		true:  "\rwriting: 0 of 2000 records\x1b[K\rwriting: 100 of 2000 records\x1b[K\rwriting: 2000 of 2000 records\x1b[K\r\x1b[K",
	} {
		var out strings.Builder
		c := &counter{w: &out, terminal: terminal}
		c.show("checking", 5, 10, "ports")
		for _, done := range []int{0, 1, 100, 2000} {
			c.show("writing", done, 2000, "records")
		}
		if c.erase(); out.String() != want {
			t.Errorf("got %q, want %q", out.String(), want)
		}
	}
}
