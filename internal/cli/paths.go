package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

type pathRow struct {
	Host        string  `json:"host"`
	Path        uint32  `json:"path"`
	Name        string  `json:"name"`
	Uplink      string  `json:"uplink"`
	SourcePort  uint32  `json:"source_port"`
	State       string  `json:"state"`
	Watched     bool    `json:"watched"`
	RoundTripMS float64 `json:"round_trip_ms"` // 0 until it is measured
	Bytes       uint64  `json:"bytes"`
	Buckets     uint32  `json:"buckets"`
}

var pathView = view[*rpc.Path, pathRow]{
	row: func(m *rpc.Path) pathRow {
		return pathRow{
			Host: m.GetHost(), Path: m.GetNumber(), Name: m.GetName(), Uplink: m.GetUplink(), SourcePort: m.GetSourcePort(),
			State: m.GetState(), Watched: m.GetWatched(), Bytes: m.GetBytes(), Buckets: m.GetBuckets(),
			RoundTripMS: float64(m.GetRoundTrip().AsDuration()) / float64(time.Millisecond),
		}
	},
	heads: []string{"HOST", "PATH", "NAME", "UPLINK", "SOURCE-PORT", "STATE", "ROUND-TRIP", "BYTES", "BUCKETS"},
	cells: func(r pathRow) []string {
		state, roundTrip := r.State, ""
		if !r.Watched {
			state += " (idle)"
		}
		if r.RoundTripMS != 0 {
			roundTrip = fmt.Sprintf("%.3f ms", r.RoundTripMS)
		}
		return []string{r.Host, fmt.Sprint(r.Path), r.Name, r.Uplink, fmt.Sprint(r.SourcePort), state, roundTrip, fmt.Sprint(r.Bytes), fmt.Sprint(r.Buckets)}
	},
}

func pathsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "paths [HOST]",
		Short: "Show each path from this host to its peers",
		Long: `Show each path from this host to those that share a network with it. A path is
live, dead, held (it answers again, but is not trusted yet) or unknown. Flows
are hashed into 128 buckets for each peer, and each bucket takes one path.

Paths to an idle peer are not probed, and show what was last known. Naming a
host probes its paths first.`,
		Example:           "  weft paths host-b",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeHost,
	}
	probe := cmd.Flags().Bool("probe", false, "probe every path first (default: only if a host is named)")
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		req := &rpc.PathsRequest{Probe: *probe}
		if len(args) > 0 {
			req.Host, req.Probe = args[0], *probe || !cmd.Flags().Changed("probe")
		}
		m, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Paths, req)
		if err != nil {
			return err
		}
		return pathView.printAll(cmd.OutOrStdout(), *output, m.GetPaths())
	}
	return cmd
}
