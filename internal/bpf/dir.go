// Package bpf loads, pins and attaches eBPF objects so that they outlive the
// process, and so that its successor can take them over in place.
package bpf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"weft/internal/dirlock"
)

// A Dir is a directory on a BPF file system that this process alone uses. It
// touches only the pins there that bear its own prefixes.
type Dir struct {
	Owner Owner

	path string
	lock *os.File
}

// OpenDir makes the directory if it is missing, and locks it.
func OpenDir(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if !onBPFFS(path) {
		return nil, fmt.Errorf("%q is not on a BPF file system: mount one (mount -t bpf bpf /sys/fs/bpf), or name a directory on one with --pin-dir", path)
	}
	lock, err := dirlock.Lock(path)
	if err != nil {
		return nil, err
	}
	return &Dir{path: path, lock: lock}, nil
}

// onBPFFS asks the nearest directory that exists.
func onBPFFS(path string) bool {
	var stat unix.Statfs_t
	err := unix.Statfs(path, &stat)
	if errors.Is(err, fs.ErrNotExist) {
		return onBPFFS(filepath.Dir(path))
	}
	return err == nil && stat.Type == unix.BPF_FS_MAGIC
}

// Path returns the directory's absolute path.
func (d *Dir) Path() string { return d.path }

// Close gives up the lock. What is pinned stays.
func (d *Dir) Close() error { return d.lock.Close() }

// Remove detaches every program and unpins every map. The directory goes too,
// unless it holds something else or is a mount point.
func (d *Dir) Remove() error {
	devices, err := d.Devices()
	for _, ifindex := range devices {
		err = errors.Join(err, d.Detach(ifindex))
	}
	err = errors.Join(err, d.Unpin())
	_ = os.Remove(d.path)
	return err
}

// pins returns the names in the directory that start with prefix.
func (d *Dir) pins(prefix string) ([]string, error) {
	entries, err := os.ReadDir(d.path)
	var names []string
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), prefix) {
			names = append(names, e.Name())
		}
	}
	return names, ignoreMissing(err)
}

// pin pins an object, in a directory that someone may have removed.
func (d *Dir) pin(object interface{ Pin(string) error }, name string) error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	return object.Pin(d.file(name))
}

func (d *Dir) file(name string) string { return filepath.Join(d.path, name) }

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
