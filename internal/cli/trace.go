package cli

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"weft/internal/rpc"
)

// The words that stand in place of a port.
var traceOrigins = map[string]rpc.Origin{"outside": rpc.Origin_ORIGIN_OUTSIDE, "fabric": rpc.Origin_ORIGIN_FABRIC}

type traceResult struct {
	Steps   []traceStep `json:"steps"`
	Verdict string      `json:"verdict"` // delivered or dropped; unknown if the trace has broken off
	Reason  string      `json:"reason"`
	Host    string      `json:"host"`
	Ports   []string    `json:"ports"`
	Text    string      `json:"text"`
}

type traceStep struct {
	Host  string `json:"host"`
	Stage string `json:"stage"`
	Text  string `json:"text"`
}

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace FROM_PORT [TO_IP]",
		Short: "Show what would happen to a packet, step by step",
		Long: `Run a made-up packet through the programs that forward real ones, on each host that
it would reach, and show each step. The last line starts with "delivered" or
"dropped", and the exit status is 0 for both.

The packet is not sent, counted or tracked. But in a large network a host looks up
the ports that it lacks, as for a real packet, and keeps them in its tables.

The packet is a ping, or with --port the first of a TCP connection. In place of a
port, name a network to send from its physical segment, "outside" to send to a
public address, or "fabric" to put a --frame on this host's uplink.`,
		Example: `  weft trace acme/web/web1 10.0.2.10 --proto tcp --port 5432
  weft trace acme/web/web1 10.0.1.11 --from-ip 10.0.1.99
  weft trace outside 203.0.113.10 --from-ip 198.51.100.7 --port 443`,
		Args:              cobra.RangeArgs(1, 2),
		ValidArgsFunction: completePath(portPath, false),
	}
	var packet rpc.TracePacket
	req := rpc.TraceRequest{Origin: rpc.Origin_ORIGIN_GUEST}
	described := packetFlags(&packet)
	cmd.Flags().AddFlagSet(described)
	frame := cmd.Flags().String("frame", "", "a whole Ethernet frame, in `hex`, in place of TO_IP and the packet's flags")
	fromHost := cmd.Flags().Bool("from-host", false, "have the host's own stack send the packet to the port")
	cmd.Flags().BoolVar(&req.WithoutAgent, "without-agent", false, "show what happens while the agents are not running")
	completeFlag(cmd, "proto", "tcp", "udp", "icmp", "sctp", "arp")
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		origin, isWord := traceOrigins[args[0]]
		switch {
		case isWord && *fromHost:
			return usageError{fmt.Errorf("--from-host needs a port, not %q", args[0])}
		case isWord:
			req.Origin = origin
		case *fromHost:
			req.Origin = rpc.Origin_ORIGIN_HOST
		}
		if req.From = args[0]; !cmd.Flags().Changed("ttl") {
			packet.Ttl = nil
		}
		var extra []string
		if len(args) > 1 {
			packet.To, extra = args[1], []string{"TO_IP"}
		}
		described.VisitAll(func(f *pflag.Flag) {
			if f.Changed {
				extra = append(extra, "--"+f.Name)
			}
		})
		switch given := cmd.Flags().Changed("frame"); {
		case given && len(extra) > 0:
			return usageError{fmt.Errorf("--frame says all about the packet: leave %s out", strings.Join(extra, " and "))}
		case given:
			data, err := parseHex(*frame)
			if req.Subject = (&rpc.TraceRequest_Frame{Frame: data}); err != nil {
				return usageError{err}
			}
		case len(args) == 1:
			return usageError{errors.New("TO_IP is missing: give the packet's destination, or a whole --frame")}
		default:
			req.Subject = &rpc.TraceRequest_Packet{Packet: &packet}
		}

		m, err := askAgent(cmd.Context(), *socket, callTrace, &req)
		if err != nil {
			return err
		}
		result, w := traceResultOf(m), cmd.OutOrStdout()
		if err = printResult(w, *output, result, func() error { return printTrace(w, result) }); err == nil && m.GetVerdict() == nil {
			err = errors.New(m.GetFailure())
		}
		return err
	}
	return cmd
}

// callTrace tells wrong arguments from other refusals, since it is the agent that parses them.
var callTrace = func(agent rpc.AgentServiceClient, ctx context.Context, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	res, err := agent.Trace(ctx, req)
	if call, ok := errors.AsType[*connect.Error](err); ok && connect.IsWireError(err) && call.Code() == connect.CodeInvalidArgument {
		return nil, usageError{errors.New(call.Message())}
	}
	return res, err
}

func packetFlags(p *rpc.TracePacket) *pflag.FlagSet {
	flags := pflag.NewFlagSet("packet", pflag.ContinueOnError)
	p.Ttl = new(uint32(64))
	flags.StringVar(&p.Protocol, "proto", "", "the `protocol`, as in a rule; or arp, to ask who has TO_IP (default: icmp, or tcp with --port)")
	flags.Var((*decimal)(&p.Port), "port", "the destination port (default: 80)")
	flags.Var((*decimal)(&p.FromPort), "from-port", "the source port, which also decides the path (default: 49152)")
	flags.StringSliceVar(&p.TcpFlags, "tcp-flags", nil, "some `flags` of fin, syn, rst, psh and ack (default: syn)")
	flags.StringVar(&p.FromIp, "from-ip", "", "the source `address` (default: the port's)")
	flags.StringVar(&p.FromMac, "from-mac", "", "the source `MAC` (default: the port's)")
	flags.StringVar(&p.ToMac, "to-mac", "", "the destination `MAC` (default: the one that the guest would be told)")
	flags.Var((*decimal)(&p.Size), "size", "the size of the IP packet, in bytes (default: its headers alone)")
	flags.BoolVar(&p.MayFragment, "may-fragment", false, `leave IPv4's "don't fragment" unset`)
	flags.Var((*decimal)(p.Ttl), "ttl", "the TTL or hop limit")
	flags.Var((*decimal)(&p.Vlan), "vlan", "the id of a VLAN tag")
	return flags
}

// parseHex allows what Wireshark and tcpdump put between the bytes.
func parseHex(text string) ([]byte, error) {
	data, err := hex.DecodeString(strings.Join(strings.Fields(strings.ReplaceAll(text, ":", " ")), ""))
	if bad, ok := errors.AsType[hex.InvalidByteError](err); ok {
		return nil, fmt.Errorf("--frame has %q in byte %d: write each byte as two hexadecimal digits", string([]byte{byte(bad)}), len(data)+1)
	} else if err != nil {
		return nil, errors.New("--frame ends in half a byte: write each as two hexadecimal digits")
	}
	return data, nil
}

func traceResultOf(m *rpc.TraceResponse) traceResult {
	v := m.GetVerdict()
	r := traceResult{
		Steps:   each(m.GetSteps(), func(s *rpc.TraceStep) traceStep { return traceStep{s.GetHost(), s.GetStage(), s.GetText()} }),
		Verdict: "dropped", Reason: v.GetReason(), Host: v.GetHost(), Ports: orEmpty(v.GetPorts()), Text: v.GetText(),
	}
	if v == nil {
		r.Verdict = "unknown"
	} else if v.GetDelivered() {
		r.Verdict = "delivered"
	}
	return r
}

func printTrace(w io.Writer, r traceResult) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, s := range r.Steps {
		fmt.Fprintf(table, "%s\t%s\t%s\n", s.Host, s.Stage, s.Text)
	}
	if r.Text != "" {
		fmt.Fprintln(table, r.Text)
	}
	return table.Flush()
}
