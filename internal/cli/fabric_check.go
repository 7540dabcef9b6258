package cli

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"weft/internal/cabling"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
)

type cableRow struct {
	Host    string `json:"host"`
	Place   string `json:"place"`
	Verdict string `json:"verdict"`
	Reason  string `json:"reason"`
}

func fabricCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Compare the cables with the topology",
		Long: `Compare what each host hears by LLDP with the cluster's topology, or a file's.

An uplink is ok, wrong, or unconfirmed if it hears nothing. The exit status is 1 if
any is wrong. Without credentials for a cluster, -f checks the file alone.

In a discovered fabric the switches' reports are compared too. Each line without a
host names a switch or a cable that is absent, dead, swapped, moved, miswired or
unlisted, and makes the exit status 1.`,
		Example: `  weft fabric check
  weft fabric check -f topology.dot`,
		Args: noArgs,
	}
	path, output := topologyFlag(cmd), formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		f, err := fabricToCheck(cmd, *path)
		if err != nil {
			return err
		}
		var (
			hosts    []model.Host
			switches []cableRow
		)
		if f.Discover && *path == "" {
			if switches, err = checkSwitches(cmd.Context(), f.Topology); err != nil {
				return err
			}
		}
		if err := needSwitches(f); err != nil && switches == nil {
			return err
		}
		if _, err := findCredentials(); err != nil && *path != "" && os.Getenv("WEFT_CONFIG") == "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "weft: the file is sound, but no host was asked: %v\n", err)
		} else {
			resp, err := ask(cmd.Context(), rpc.ConfigServiceClient.ListHosts, &rpc.ListHostsRequest{})
			if err != nil {
				return err
			}
			hosts = each(resp.GetHosts(), func(m *rpc.Host) model.Host {
				h, _ := m.Model() // the server has checked it
				return h
			})
			if *path != "" {
				if switches, err = checkSwitchesIfAny(cmd.Context(), f.Topology); err != nil {
					return err
				}
			}
		}

		wrong := 0
		rows := each(cabling.Compare(f, hosts), func(r cabling.Result) cableRow {
			if r.Verdict == cabling.Wrong {
				wrong++
			}
			return cableRow{r.Host, r.Place.String(), string(r.Verdict), r.Reason}
		})
		err = printList(cmd.OutOrStdout(), *output, append(switches, rows...), []string{"HOST", "PLACE", "VERDICT", "REASON"}, func(r cableRow) []string {
			return []string{r.Host, r.Place, r.Verdict, r.Reason}
		})
		if err == nil && len(switches) > 0 {
			err = fmt.Errorf("the fabric has %s", count(len(switches)+wrong, "fault"))
		} else if err == nil && wrong > 0 {
			err = fmt.Errorf("the cabling differs from the topology at %s", count(wrong, "uplink"))
		}
		return err
	}
	return cmd
}

func fabricToCheck(cmd *cobra.Command, path string) (model.Fabric, error) {
	if path == "" {
		return clusterFabric(cmd.Context())
	}
	file, err := readTopology(cmd, path)
	if err != nil {
		return model.Fabric{}, err
	}
	// Such a file has no mode, and may have no MACs. Without a cluster it is judged as it is.
	if file.Foreign {
		if cluster, err := clusterFabric(cmd.Context()); err == nil && cluster.Mode.NeedsTopology() {
			if file.Fabric.Mode = cluster.Mode; cluster.Mode == model.ModeSPAIN {
				file.FillMACs(cluster.Topology)
			}
		}
	}
	return file.Fabric, file.Explain(append(modes.Check(file.Fabric), modes.CheckMACs(file.Fabric)...))
}
