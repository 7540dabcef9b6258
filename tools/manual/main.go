// Manual writes weft's man pages and shell completions into the folder that
// its argument names.
package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"weft/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: manual FOLDER")
		os.Exit(2)
	}
	if err := write(cli.Command(), os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "manual:", err)
		os.Exit(1)
	}
}

func write(root *cobra.Command, dir string) error {
	man := filepath.Join(dir, "man")
	// A page must not outlive its command.
	if err := errors.Join(os.RemoveAll(man), os.MkdirAll(man, 0o755)); err != nil {
		return err
	}
	return errors.Join(
		writePages(root, man),
		root.GenBashCompletionFileV2(filepath.Join(dir, "weft.bash"), true),
		root.GenFishCompletionFile(filepath.Join(dir, "weft.fish"), true),
		root.GenZshCompletionFile(filepath.Join(dir, "weft.zsh")),
	)
}

func writePages(cmd *cobra.Command, dir string) error {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, err := z.Write(page(cmd))
	err = errors.Join(err, z.Close(), os.WriteFile(filepath.Join(dir, pageName(cmd)+".1.gz"), packed.Bytes(), 0o644))
	for _, sub := range subcommands(cmd) {
		err = errors.Join(err, writePages(sub, dir))
	}
	return err
}
