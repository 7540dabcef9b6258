package switchd

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"weft/internal/atomicfile"
)

const (
	stateName    = "switch.json"
	stateVersion = 1
	// saveRest spares a switch's flash memory while a link flaps.
	saveRest = 100 * time.Millisecond
)

// state is what a switch knows when it starts.
type state struct {
	Version   int      `json:"version"`
	Addressed []string `json:"addressed,omitempty"`
	Discovery []byte   `json:"discovery,omitempty"`
}

// A stateFile is written in the background.
type stateFile struct {
	path    string
	log     *slog.Logger
	pending chan state
	written []byte
}

func newStateFile(path string, log *slog.Logger) *stateFile {
	return &stateFile{path: path, log: log, pending: make(chan state, 1)}
}

// load takes a damaged file for none, since a switch can find it all out again.
func (f *stateFile) load() (s state, err error) {
	data, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return state{}, nil
	} else if err != nil {
		return state{}, err
	}
	if err = json.Unmarshal(data, &s); s.Version > stateVersion {
		return state{}, fmt.Errorf("a newer weft wrote %s: use that, or remove the file to have the switch find its place again", f.path)
	}
	if err != nil {
		f.log.Warn("starting blank, since the saved place is damaged", "file", f.path, "err", err)
		return state{}, nil
	}
	return s, nil
}

func (f *stateFile) save(s state) { replace(f.pending, s) }

// run writes until ctx ends, and all is written.
func (f *stateFile) run(ctx context.Context) {
	var latest state
	var retry <-chan time.Time
	for {
		select {
		case latest = <-f.pending:
		case <-retry:
		case <-ctx.Done():
			if len(f.pending) == 0 {
				return
			}
			latest = <-f.pending
		}
		err := f.write(latest)
		if err != nil && retry == nil {
			f.log.Error("cannot save the switch's place; trying again", "err", err)
		}
		if retry = nil; err != nil {
			retry = time.After(time.Second)
		}
	}
}

func (f *stateFile) write(s state) error {
	s.Version = stateVersion
	data, err := json.Marshal(s)
	if err != nil || bytes.Equal(data, f.written) {
		return err
	}
	if err = atomicfile.Write(f.path, data); err == nil {
		f.written = data
	}
	return err
}
