package cli

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

type dropRow struct {
	Port    string `json:"port"`
	Reason  string `json:"reason"`
	Packets uint64 `json:"packets"`
	Logged  uint64 `json:"logged"`
}

type dropEvent struct {
	Time    time.Time `json:"time"`
	Port    string    `json:"port"`
	Reason  string    `json:"reason"`
	Packets uint64    `json:"packets"`
	Frame   *frameRow `json:"frame"` // null for drops that were only counted
}

type frameRow struct {
	FromMAC    string `json:"from_mac"`
	ToMAC      string `json:"to_mac"`
	VLAN       uint32 `json:"vlan,omitempty"`
	Protocol   string `json:"protocol"`
	FromIP     string `json:"from_ip,omitempty"`
	ToIP       string `json:"to_ip,omitempty"`
	FromPort   uint32 `json:"from_port,omitempty"`
	ToPort     uint32 `json:"to_port,omitempty"`
	Size       uint32 `json:"size"`
	TunnelFrom string `json:"tunnel_from,omitempty"`
	VNI        uint32 `json:"vni,omitempty"`
}

func dropsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drops",
		Short: "List the frames that this host has dropped, by port and reason",
		Long: `List the frames that this host has dropped, by port and reason. Those without a
port came from the uplink; a network's name stands for its physical segment. Logged
frames failed a check, but passed under "source-check: log".

With --follow, show each drop as it happens, with the frame's addresses: for each
port and reason ten at once, and five a second. The rest are summed up each second.`,
		Example: `  weft drops -o json
  weft drops --follow`,
		Args: cobra.NoArgs,
	}
	follow := cmd.Flags().BoolP("follow", "f", false, "show drops as they happen, until interrupted")
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *follow {
			return followDrops(cmd, *socket, *output)
		}
		m, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Drops, &rpc.DropsRequest{})
		if err != nil {
			return err
		}
		rows := each(m.GetDrops(), func(d *rpc.Drop) dropRow {
			return dropRow{Port: d.GetPort(), Reason: d.GetReason(), Packets: d.GetPackets(), Logged: d.GetLogged()}
		})
		return printList(cmd.OutOrStdout(), *output, rows, []string{"PORT", "REASON", "PACKETS", "LOGGED"}, func(d dropRow) []string {
			return []string{d.Port, d.Reason, fmt.Sprint(d.Packets), fmt.Sprint(d.Logged)}
		})
	}
	return cmd
}

func followDrops(cmd *cobra.Command, socket string, f format) error {
	begun := func() error {
		_, err := fmt.Fprintln(cmd.ErrOrStderr(), "following drops; interrupt to stop")
		return err
	}
	return followAgent(cmd.Context(), socket, rpc.AgentServiceClient.FollowDrops, &rpc.FollowDropsRequest{}, begun, func(m *rpc.FollowDropsResponse) error {
		for _, e := range m.GetEvents() {
			if err := printDropEvent(cmd.OutOrStdout(), f, e); err != nil {
				return err
			}
		}
		return nil
	})
}

func printDropEvent(w io.Writer, f format, m *rpc.DropEvent) error {
	e := dropEvent{Time: m.GetTime().AsTime().Local(), Port: m.GetPort(), Reason: m.GetReason(), Packets: m.GetPackets()}
	what := fmt.Sprintf("%d not shown", e.Packets)
	if s := m.GetFrame(); s != nil {
		what, e.Frame = s.GetText(), &frameRow{
			FromMAC: s.GetFromMac(), ToMAC: s.GetToMac(), VLAN: s.GetVlan(), Protocol: s.GetProtocol(), FromIP: s.GetFromIp(), ToIP: s.GetToIp(),
			FromPort: s.GetFromPort(), ToPort: s.GetToPort(), Size: s.GetSize(), TunnelFrom: s.GetTunnelFrom(), VNI: s.GetVni(),
		}
	}
	return printItem(w, f, e, func() error {
		_, err := fmt.Fprintf(w, "%s  %s  %s  %s\n", e.Time.Format("15:04:05.000"), cmp.Or(e.Port, "-"), e.Reason, what)
		return err
	})
}
