package api

import (
	"bytes"
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo/internal/backup"
	"weft/repo/internal/store"
)

const backupPiece = 256 << 10

// Backup compresses the whole file into memory first, since the store would
// not keep its revision for a slow reader.
func (s *service) Backup(ctx context.Context, _ *rpc.BackupRequest, stream *connect.ServerStream[rpc.BackupResponse]) error {
	_, err := s.Store.Sync(ctx)
	stale := errors.Is(err, store.ErrNoQuorum)
	if err != nil && !stale {
		return s.status(ctx, err)
	}
	var file bytes.Buffer
	if err := s.writeBackup(ctx, &file); err != nil {
		return s.status(ctx, err)
	}
	s.Log.Info("a backup was taken", "by", callOf(ctx).caller.Name, "bytes", file.Len())
	for file.Len() > 0 {
		if err := stream.Send(&rpc.BackupResponse{Data: file.Next(backupPiece), Stale: stale}); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) writeBackup(ctx context.Context, file *bytes.Buffer) error {
	dump, err := s.Store.Dump(ctx)
	if err != nil {
		return err
	}
	w, err := backup.NewWriter(file, backup.Header{Taken: time.Now(), Revision: dump.Revision, CA: s.CA})
	if err != nil {
		return err
	}
	return errors.Join(dump.Records(ctx, w.Add), w.Close())
}
