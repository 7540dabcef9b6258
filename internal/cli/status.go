package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

// exitNoServer is the status of a host that forwards without a server.
const exitNoServer = 3

type statusResult struct {
	Host        string        `json:"host"`
	Version     string        `json:"version"`
	Uplink      string        `json:"uplink"`
	Address     string        `json:"address"`
	ReceivePath string        `json:"receive_path"`
	Programmed  bool          `json:"programmed"`
	Connected   bool          `json:"connected"`
	Revision    int64         `json:"revision"`
	Warnings    []warningRow  `json:"warnings"`
	Ports       []attachedRow `json:"ports"`
}

type warningRow struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	Remedy  string `json:"remedy"`
}

type attachedRow struct {
	Name            string `json:"name"`
	Device          string `json:"device"`
	Forwarding      bool   `json:"forwarding"`
	Incoming        bool   `json:"incoming"`
	SentPackets     uint64 `json:"sent_packets"`
	SentBytes       uint64 `json:"sent_bytes"`
	ReceivedPackets uint64 `json:"received_packets"`
	ReceivedBytes   uint64 `json:"received_bytes"`
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show this host's health, ports and traffic",
		Long: `Show this host's health, ports and traffic. The exit status is 0 when the agent
is programmed and in touch with a server, 3 when it forwards without one or with one
that has no quorum, and else 1.`,
		Example: "  weft status",
		Args:    cobra.NoArgs,
	}
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		m, err := askAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Status, &rpc.StatusRequest{})
		if err != nil {
			return err
		}
		s, w := statusOf(m), cmd.OutOrStdout()
		switch err := printResult(w, *output, s, func() error { return printStatus(w, s, m.GetWarnings()) }); {
		case err != nil:
			return err
		case !s.Programmed:
			return exitStatus(exitFailed)
		case !s.Connected:
			return exitStatus(exitNoServer)
		}
		return nil
	}
	return cmd
}

func statusOf(m *rpc.StatusResponse) statusResult {
	return statusResult{
		Host: m.GetHost(), Version: m.GetVersion(), Uplink: m.GetUplink(), Address: m.GetAddress(),
		ReceivePath: m.GetReceivePath(), Programmed: m.GetProgrammed(), Connected: m.GetConnected(), Revision: m.GetRevision(),
		Warnings: each(m.GetWarnings(), func(w *rpc.Warning) warningRow {
			return warningRow{Code: w.GetCode(), Message: w.GetMessage(), Remedy: w.GetRemedy()}
		}),
		Ports: each(m.GetPorts(), func(p *rpc.AttachedPort) attachedRow {
			return attachedRow{
				Name: p.GetName(), Device: p.GetDevice(), Forwarding: p.GetForwarding(), Incoming: p.GetIncoming(),
				SentPackets: p.GetSentPackets(), SentBytes: p.GetSentBytes(),
				ReceivedPackets: p.GetReceivedPackets(), ReceivedBytes: p.GetReceivedBytes(),
			}
		}),
	}
}

func printStatus(w io.Writer, s statusResult, warnings []*rpc.Warning) error {
	health := "programmed, and in touch with a server"
	switch {
	case !s.Programmed:
		health = "not programmed"
	case slices.ContainsFunc(s.Warnings, func(w warningRow) bool { return w.Code == "read-only" }):
		health = "forwarding, with a server that is read-only"
	case !s.Connected:
		health = "forwarding without a server"
	}
	_, err := fmt.Fprintf(w, "%s: %s\nuplink %s (%s), receive path %s, version %s\n", s.Host, health, s.Uplink, s.Address, s.ReceivePath, s.Version)
	if err = cmp.Or(err, printWarnings(w, warnings)); err != nil || len(s.Ports) == 0 {
		return err
	}
	if _, err := fmt.Fprintln(w); err != nil {
		return err
	}
	heads := []string{"PORT", "DEVICE", "FORWARDING", "SENT", "SENT-BYTES", "RECEIVED", "RECEIVED-BYTES"}
	return printList(w, formatTable, s.Ports, heads, func(p attachedRow) []string {
		forwarding := strconv.FormatBool(p.Forwarding)
		if p.Incoming {
			forwarding = "incoming"
		}
		return []string{
			p.Name, p.Device, forwarding,
			fmt.Sprint(p.SentPackets), fmt.Sprint(p.SentBytes), fmt.Sprint(p.ReceivedPackets), fmt.Sprint(p.ReceivedBytes),
		}
	})
}
