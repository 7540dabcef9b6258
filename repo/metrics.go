package repo

import (
	"context"
	"fmt"
	"time"

	"weft/internal/metrics"
	"weft/repo/internal/api"
	"weft/repo/internal/store"
)

var (
	metricQuorum    = metrics.Gauge("weft_server_quorum", "Whether the server is in touch with a quorum of the store.")
	metricLeader    = metrics.Gauge("weft_server_leader", "Whether the server leads the etcd inside.")
	metricRevision  = metrics.Gauge("weft_server_revision", "The revision of the latest write that the server knows.")
	metricObjects   = metrics.Gauge("weft_server_objects", "Objects in the cluster.", "kind")
	metricFollowers = metrics.Gauge("weft_server_following_hosts", "Hosts that follow this server.")
	metricFile      = metrics.Gauge("weft_server_store_file_bytes", "The size of the store's file.")
	metricInUse     = metrics.Gauge("weft_server_store_used_bytes", "How much of the store's file is in use.")
	metricQuota     = metrics.Gauge("weft_server_store_quota_bytes", "The size at which the store takes no more writes.")
)

// serveMetrics returns when ctx ends. A read-only server has no store to care for.
func (n *node) serveMetrics(ctx context.Context, b api.Backend, care *store.Care) {
	read := func(r metrics.Report) error {
		readServer(r, b)
		if care == nil {
			return nil
		}
		return readStore(ctx, r, care)
	}
	n.metrics.Serve(ctx, metrics.Daemon{Kind: "server", Credentials: b.Identity, Log: n.Log}, append(b.Calls.Collectors(), metrics.Reader(read))...)
}

func readServer(r metrics.Report, b api.Backend) {
	quorum, _ := b.Store.Quorum()
	r.Flag(metricQuorum, quorum)
	r.Flag(metricLeader, b.Members != nil && b.Members.Leader() == b.Members.ID())
	current := b.Store.State()
	r.Set(metricRevision, float64(current.Revision))
	for kind, count := range current.Counts() {
		r.Set(metricObjects, float64(count), kind)
	}
	following := 0.0
	for _, h := range b.Directory.Presence(0) {
		if h.GetOnline() {
			following++
		}
	}
	r.Set(metricFollowers, following)
}

func readStore(ctx context.Context, r metrics.Report, care *store.Care) error {
	const patience = 5 * time.Second // half of what Prometheus waits
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	room, err := care.Room(ctx)
	if err != nil {
		return fmt.Errorf("asking the store for its size: %w", err)
	}
	r.Set(metricFile, float64(room.File))
	r.Set(metricInUse, float64(room.InUse))
	r.Set(metricQuota, float64(room.Quota))
	return nil
}
