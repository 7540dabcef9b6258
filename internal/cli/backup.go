package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/atomicfile"
	"weft/internal/client"
	"weft/internal/paths"
	"weft/internal/rpc"
	"weft/repo"
)

func backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the whole cluster, its CA included",
		Long: `Save the cluster as it is at one moment, while it runs. With - for FILE, write
to standard output. A server without a quorum gives what it has.

The file holds the key of the cluster's CA, so keep it secret.`,
		Example: `  weft backup /var/backups/weft.backup
  weft backup - | gpg --encrypt --recipient ops > weft.backup.gpg`,
		Args: oneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			fetch := func(to io.Writer) error { return fetchBackup(cmd.Context(), to, cmd.ErrOrStderr()) }
			switch {
			case args[0] != "-":
				return replaceFile(args[0], fetch)
			case isTerminal(cmd.OutOrStdout()):
				return usageError{errors.New("a backup is not for a terminal: redirect the output, or name a file")}
			}
			return fetch(cmd.OutOrStdout())
		},
	}
}

func oneFile(_ *cobra.Command, args []string) error {
	if len(args) != 1 || args[0] == "" {
		return errors.New("name one file, such as weft.backup")
	}
	return nil
}

func fetchBackup(ctx context.Context, to, notes io.Writer) error {
	creds, err := findCredentials()
	if err != nil {
		return err
	}
	c, err := client.New(creds)
	if err != nil {
		return err
	}
	defer c.Close()
	stream, err := c.Backup.Backup(ctx, &rpc.BackupRequest{})
	if err != nil {
		return c.Explain(err)
	}
	defer stream.Close()
	stale := false
	for stream.Receive() {
		stale = stream.Msg().GetStale()
		if _, err := to.Write(stream.Msg().GetData()); err != nil {
			return err
		}
	}
	switch err := stream.Err(); {
	case err != nil && ctx.Err() != nil:
		return errors.New("interrupted before the backup was whole")
	case err != nil:
		return c.Explain(err)
	case stale:
		fmt.Fprintln(notes, "warning: the server has no quorum, so the backup may lack the latest changes")
	}
	renewIfDue(ctx, c, creds)
	return nil
}

// replaceFile leaves the old file as it is until the new one is whole.
func replaceFile(path string, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: name one, or - for standard output", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	if err = errors.Join(write(file), file.Sync(), file.Close()); err == nil {
		err = atomicfile.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // the first error says more
	}
	return err
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Make a server's data directory from a backup",
		Long: `Check a backup, and put it into an empty data directory. With - for FILE, read
standard input. 'weft server' then starts there as the cluster's only server,
also with --etcd, and others can join it. This is the way back from a lost quorum.

Stop every old server first, for good. Hosts keep their credentials, and tell the
restored server where their guests run. All other changes since the backup are
undone: what was revoked or deleted since then is back.`,
		Example: `  weft restore /var/backups/weft.backup
  gpg --decrypt weft.backup.gpg | weft restore - --data-dir /srv/weft`,
		Args: oneFile,
	}
	dir := cmd.Flags().String("data-dir", paths.ServerData, "the server's `directory`, which must be empty or missing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, from := "standard input", cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			name, from = args[0], file
		} else if f, ok := from.(*os.File); ok && isTerminal(f) {
			return usageError{errors.New("standard input is a terminal: redirect it, or name a file")}
		}
		taken, err := repo.Restore(name, interruptible(cmd.Context(), from), *dir)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "restored the backup of %s into %s\n", taken.Format(time.RFC3339), *dir)
		fmt.Fprintln(cmd.ErrOrStderr(), "Start the server there. Then revoke again the credentials, and delete again the hosts, that went after that time.")
		return nil
	}
	return cmd
}

// interruptible has a read fail when ctx ends, even if it is waiting for a pipe.
func interruptible(ctx context.Context, from io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(errors.New("interrupted")) })
	go func() {
		_, err := io.Copy(w, from)
		w.CloseWithError(err)
	}()
	return r
}
