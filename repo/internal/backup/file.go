// Package backup defines the backup file, and what a restore makes of its
// records. It knows neither etcd nor the disk.
//
// A file is one line with its version, and then a gzip stream, whose checksum
// and length reveal damage. That holds an rpc.BackupHeader and any number of
// rpc.BackupRecord, each after its size.
package backup

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const (
	firstLine = "weft backup, version %d\n"
	version   = 1
	// No write to the store is larger.
	maxRecord = 16 << 20
)

// A Header says what a backup is of.
type Header struct {
	Taken    time.Time
	Revision int64
	CA       *pki.Authority
}

// A Writer writes a backup file.
type Writer struct{ stream *gzip.Writer }

// NewWriter begins a file, which is whole after [Writer.Close].
func NewWriter(to io.Writer, h Header) (*Writer, error) {
	ca, err := h.CA.Marshal()
	if err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintf(to, firstLine, version); err != nil {
		return nil, err
	}
	stream, _ := gzip.NewWriterLevel(to, gzip.BestSpeed) // fails only for an unknown level
	_, err = protodelim.MarshalTo(stream, &rpc.BackupHeader{Format: state.Format, Taken: timestamppb.New(h.Taken), Revision: h.Revision, Ca: ca})
	return &Writer{stream}, err
}

// Add writes a record.
func (w *Writer) Add(e state.Edit) error {
	_, err := protodelim.MarshalTo(w.stream, &rpc.BackupRecord{Kind: string(e.Kind), Name: e.Name, Value: e.Value})
	return err
}

// Close ends the file.
func (w *Writer) Close() error { return w.stream.Close() }

// A Reader reads a backup file. Its errors go on from the file's name.
type Reader struct {
	Header
	stream *bufio.Reader
}

// NewReader reads the header. Damage may only show at the end of the records.
func NewReader(from io.Reader) (*Reader, error) {
	file := bufio.NewReader(from)
	line, err := file.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return nil, fmt.Errorf("cannot be read: %w", err)
	}
	var v int
	if _, err := fmt.Sscanf(string(line), firstLine, &v); err != nil || v < 1 {
		return nil, errors.New("is not a backup: give a file that 'weft backup' wrote")
	} else if v > version {
		return nil, fmt.Errorf("has version %d, newer than this weft reads (%d): upgrade weft", v, version)
	}
	stream, err := gzip.NewReader(file)
	if err != nil {
		return nil, damaged(err)
	}
	r, m := &Reader{stream: bufio.NewReader(stream)}, &rpc.BackupHeader{}
	if err := r.next(m); err != nil {
		return nil, damaged(err)
	}
	if m.GetFormat() > state.Format {
		return nil, fmt.Errorf("has records of format %d, newer than this weft reads (%d): upgrade weft", m.GetFormat(), state.Format)
	}
	r.Taken, r.Revision = m.GetTaken().AsTime(), m.GetRevision()
	r.CA, err = pki.ParseAuthority(m.GetCa())
	if err = errors.Join(err, m.GetTaken().CheckValid()); err != nil {
		return nil, damaged(err)
	}
	return r, nil
}

func (r *Reader) next(m proto.Message) error {
	return protodelim.UnmarshalOptions{MaxSize: maxRecord}.UnmarshalFrom(r.stream, m)
}

// Records calls each for every record, until that fails.
func (r *Reader) Records(each func(state.Edit) error) error {
	for {
		var m rpc.BackupRecord
		if err := r.next(&m); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return damaged(err)
		}
		if err := each(state.Edit{Key: state.Key{Kind: state.Kind(m.GetKind()), Name: m.GetName()}, Value: m.GetValue()}); err != nil {
			return err
		}
	}
}

// Check reads the records as a server would, and keeps none.
func (r *Reader) Check() error {
	return r.Records(func(e state.Edit) error {
		if err := new(state.State).Apply(e, r.Revision); err != nil {
			return damaged(err)
		}
		return nil
	})
}

func damaged(err error) error {
	const remedy = "copy it again, or use another backup"
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return errors.New("is cut short: " + remedy)
	}
	return fmt.Errorf("is damaged (%w): %s", err, remedy)
}
