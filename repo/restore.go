package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/atomicfile"
	"weft/repo/internal/backup"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const (
	// restoreFile is a checked backup, which the next start moves into the store.
	restoreFile = "restore"
	// uncheckedFile is that, until all of it has been read.
	uncheckedFile = "restore.unchecked"
)

// Restore checks a backup, and puts it into a data directory that is empty or
// missing. [Serve] then starts there as that cluster's only server. Errors call
// the backup by name. It returns when the backup was taken.
func Restore(name string, from io.Reader, dir string) (taken time.Time, err error) {
	if err := checkEmpty(dir); err != nil {
		return taken, err
	}
	file, err := createUnchecked(dir)
	if err != nil {
		return taken, fmt.Errorf("cannot write to the data directory %s (%w): run as a user who can, or choose another with --data-dir", dir, err)
	}
	defer file.Close()
	copied := &keptError{to: file}
	r, err := backup.NewReader(io.TeeReader(from, copied))
	if err == nil {
		err = r.Check()
	}
	if failed := cmp.Or(copied.err, file.Sync()); failed != nil {
		err = fmt.Errorf("cannot be copied: %w", failed)
	}
	if err != nil {
		return taken, errors.Join(fmt.Errorf("%s %w", name, err), os.Remove(file.Name()))
	}
	return r.Taken, atomicfile.Rename(file.Name(), filepath.Join(dir, restoreFile))
}

// A keptError tells a failed write from a failed read.
type keptError struct {
	to  io.Writer
	err error
}

func (w *keptError) Write(p []byte) (n int, _ error) {
	n, w.err = w.to.Write(p)
	return n, w.err
}

func checkEmpty(dir string) error {
	if dir == "" {
		return errors.New("the data directory has no name: set --data-dir")
	}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("cannot use the data directory (%w): run as a user who can, or choose another with --data-dir", err)
	}
	for _, e := range entries {
		if name := e.Name(); name != lockFile && name != uncheckedFile && name != "lost+found" {
			return fmt.Errorf("the data directory %s is not empty, it has %q: stop its server and move it aside, or choose another with --data-dir", dir, name)
		}
	}
	return nil
}

// createUnchecked gives the file to the directory's owner, for whom root may be
// restoring. A directory that it makes, systemd gives to the server's user.
func createUnchecked(dir string) (*os.File, error) {
	if err := errors.Join(os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	info, err := os.Stat(dir)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, uncheckedFile)
	_ = os.Remove(path) // an interrupted restore's; if it stays, the next step fails
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if owner := info.Sys().(*syscall.Stat_t); err == nil && os.Geteuid() == 0 {
		if err := file.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
			return nil, errors.Join(err, file.Close(), os.Remove(path))
		}
	}
	return file, err
}

// readRestore calls use with the backup that [Restore] has left, if there is one.
func (d *dataDir) readRestore(use func(*backup.Reader) error) error {
	file, err := os.Open(d.path(restoreFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("%w: give the data directory, and all in it, to the server's user", err)
	}
	defer file.Close()
	r, err := backup.NewReader(file)
	if err != nil {
		return fmt.Errorf("%s %w", file.Name(), err)
	}
	return use(r)
}

// beginRestore gives a restored directory its CA.
func (d *dataDir) beginRestore(joining bool) error {
	if d.has(uncheckedFile) {
		return fmt.Errorf("a restore into %s has not finished: run 'weft restore' again", d.dir)
	}
	return d.readRestore(func(r *backup.Reader) error {
		if joining {
			return fmt.Errorf("%s holds a restored cluster, so this server cannot join one: start it without --join", d.dir)
		}
		ca, err := r.CA.Marshal()
		if err != nil {
			return err
		}
		return atomicfile.Write(d.path(caFile), ca)
	})
}

// finishRestore moves the backup into the store. If it is interrupted, the next start begins anew.
func (d *dataDir) finishRestore(ctx context.Context, etcd *clientv3.Client, log *slog.Logger) error {
	return d.readRestore(func(r *backup.Reader) error {
		log.Info("restoring a backup", "taken", r.Taken)
		// An epoch is a second, which no earlier restore may share.
		now := time.Now().Truncate(time.Second).Add(time.Second)
		time.Sleep(time.Until(now))
		revival := backup.Revive(r.Header, now)
		err := store.Fill(ctx, etcd, func(revision int64, add func(...state.Edit) error) error {
			if err := r.Records(func(e state.Edit) error {
				edits, err := revival.Record(e)
				return cmp.Or(err, add(edits...))
			}); err != nil {
				return err
			}
			return add(revival.Finish(revision)...)
		})
		if errors.Is(err, store.ErrNotEmpty) {
			err = fmt.Errorf("%w: stop that cluster's servers and delete its keys with 'etcdctl del --prefix /weft', or use another etcd", err)
		}
		if err != nil {
			return fmt.Errorf("cannot restore %s into etcd: %w", d.path(restoreFile), err)
		}
		return d.remove(restoreFile)
	})
}
