package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"weft/fabric"
	"weft/internal/client"
	"weft/internal/rpc"
)

type switchRow struct {
	Name     string          `json:"name"`
	Level    int32           `json:"level"` // -1 until it has found one
	Root     uint32          `json:"root"`
	Pod      uint32          `json:"pod"`
	Position uint32          `json:"position"`
	Online   bool            `json:"online"`
	Recorded bool            `json:"recorded"`
	Version  string          `json:"version"`
	Ports    []switchPortRow `json:"ports"`
}

type switchPortRow struct {
	Name      string `json:"name"`
	Number    uint32 `json:"number"`
	Side      string `json:"side"`
	Alive     bool   `json:"alive"`
	Neighbour string `json:"neighbour"`
	Fault     string `json:"fault"`
}

var switchView = view[*rpc.SwitchStatus, switchRow]{
	row: func(m *rpc.SwitchStatus) switchRow {
		at := m.GetView().GetPlace()
		return switchRow{m.GetName(), at.GetLevel(), at.GetRoot(), at.GetPod(), at.GetPosition(), m.GetOnline(), m.GetRecorded(), m.GetVersion(),
			each(m.GetView().GetPorts(), func(p *rpc.SwitchPort) switchPortRow {
				far := fabric.End{Node: p.GetFar().GetSwitch(), Port: p.GetFar().GetPort()}
				return switchPortRow{p.GetName(), p.GetNumber(), p.GetSide(), p.GetAlive(), far.String(), p.GetFault()}
			})}
	},
	heads: []string{"NAME", "LEVEL", "ROOT", "POD", "POSITION", "PORTS", "STATE", "VERSION"},
	cells: func(r switchRow) []string {
		level := ""
		if r.Level >= 0 {
			level = fmt.Sprint(r.Level)
		}
		return []string{r.Name, level, unlessZero(r.Root), unlessZero(r.Pod), unlessZero(r.Position), r.portsText(), r.state(), r.Version}
	},
}

func unlessZero[N int | uint8 | uint32](n N) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// portsText counts the ports that carry frames, and those that lead anywhere.
func (r switchRow) portsText() string {
	if !r.Online {
		return ""
	}
	working, cabled := 0, 0
	for _, p := range r.Ports {
		if p.Side == "undecided" {
			continue
		}
		if cabled++; p.Alive && p.Side != "miswired" {
			working++
		}
	}
	return fmt.Sprintf("%d/%d", working, cabled)
}

func (r switchRow) state() string {
	switch {
	case !r.Online:
		return "offline"
	case !r.Recorded:
		return "unplaced"
	}
	return "online"
}

func getSwitchesCommand() *cobra.Command {
	cmd := listCommand("switches [SWITCH]", "List the switches that run 'weft switch'", "  weft get switches\n  weft get switches edge1 -o yaml", switchView, listSwitches, switchPath)
	cmd.Aliases = []string{"switch"}
	return cmd
}

var switchPath = []lister{namesOf(listSwitches)}

func askSwitches(ctx context.Context, name string) (*rpc.ListSwitchesResponse, error) {
	return askWith(ctx, func(c *client.Client) (*rpc.ListSwitchesResponse, error) {
		return c.Switches.ListSwitches(ctx, &rpc.ListSwitchesRequest{Path: name})
	})
}

func listSwitches(ctx context.Context, name string) ([]*rpc.SwitchStatus, error) {
	resp, err := askSwitches(ctx, name)
	return resp.GetSwitches(), err
}

const cutOffUsage = "do it although hosts lose their place in the fabric"

func switchDeleteCommand() *cobra.Command {
	var force bool
	k := kind[*rpc.SwitchStatus, switchRow]{name: "switch", path: "edge1", labels: switchPath}
	cmd := k.deleteCommand("Retire a switch, and revoke its certificate", func(ctx context.Context, name string) error {
		_, err := askWith(ctx, func(c *client.Client) (*rpc.DeleteSwitchResponse, error) {
			return c.Switches.DeleteSwitch(ctx, &rpc.DeleteSwitchRequest{Name: name, Force: force})
		})
		return err
	})
	cmd.Use = "delete SWITCH"
	cmd.Long = `Retire a switch. It leaves the topology with its links, its numbers become free,
and its certificate stops working. It goes on forwarding until it is unplugged,
so do that first.`
	cmd.Flags().BoolVar(&force, "force", false, cutOffUsage)
	return cmd
}

func fabricAcceptCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "accept",
		Short: "Put a discovered fabric's cabling on record as it is now",
		Long: `The server records new links by itself, but keeps those that are dead or whose
cables have moved, so that 'weft fabric check' can name them. After a deliberate
change, this replaces them by what the switches report.`,
		Example: "  weft fabric accept",
		Args:    noArgs,
	}
	force, output := cmd.Flags().Bool("force", false, cutOffUsage), formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		resp, err := askWith(cmd.Context(), func(c *client.Client) (*rpc.AcceptCablingResponse, error) {
			return c.Switches.AcceptCabling(cmd.Context(), &rpc.AcceptCablingRequest{Force: *force})
		})
		if err != nil {
			return err
		}
		change := func(action string) func(*rpc.Link) *rpc.Change {
			return func(l *rpc.Link) *rpc.Change {
				return &rpc.Change{Action: action, Kind: "link", Name: "[" + l.GetA() + ", " + l.GetB() + "]"}
			}
		}
		return printChanges(cmd.OutOrStdout(), *output, append(each(resp.GetRemoved(), change("delete")), each(resp.GetAdded(), change("create"))...), false)
	}
	return cmd
}
