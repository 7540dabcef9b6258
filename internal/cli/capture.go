package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/spf13/cobra"

	"weft/internal/rpc"
	"weft/internal/version"
)

var errEnough = errors.New("enough frames")

// A recording is a capture's file.
type recording struct {
	file           *os.File // nil for the standard output
	pcap           *pcapgo.NgWriter
	frames, missed uint64
	most           decimal
}

func captureCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "capture PATH -w FILE",
		Short: "Record what a port sends and receives, for Wireshark",
		Long: `Record what a port on this host sends and receives, as pcapng, until interrupted.
Outbound frames are those that the guest sends, before any check; inbound ones are
those that have passed every check. With offloads, a frame may be longer than the
MTU, and its checksum unfinished.`,
		Example: `  weft capture acme/web/web1 -w web1.pcapng --count 1000
  weft capture acme/web/web1 -w - | tshark -r -`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath(portPath, false),
	}
	var r recording
	path := cmd.Flags().StringP("write", "w", "", "the `file` to write, or - for the standard output")
	cmd.Flags().VarP(&r.most, "count", "c", "stop after so many frames")
	socket := socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *path == "":
			return usageError{errors.New("-w is missing: name a file, or - for a pipe")}
		case *path == "-" && isTerminal(cmd.OutOrStdout()):
			return usageError{errors.New("a capture is not text: pipe it, as into 'tshark -r -', or name a file")}
		}
		// A file is not touched until there is something to put in it.
		begun := func() error {
			err := r.open(*path, cmd.OutOrStdout(), args[0])
			if err == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "capturing %s\n", args[0])
			}
			return err
		}
		err := followAgent(cmd.Context(), *socket, rpc.AgentServiceClient.Capture, &rpc.CaptureRequest{Port: args[0]}, begun, r.write)
		if errors.Is(err, errEnough) {
			err = nil
		}
		if r.file != nil {
			err = errors.Join(err, r.file.Close())
		}
		if r.pcap != nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "frames: %d captured, %d missed\n", r.frames, r.missed)
		}
		return err
	}
	return cmd
}

func (r *recording) open(path string, w io.Writer, port string) (err error) {
	if path != "-" {
		// It will hold a tenant's traffic.
		if r.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		w = r.file
	}
	const nanoseconds = 9
	r.pcap, err = pcapgo.NewNgWriterInterface(w,
		pcapgo.NgInterface{Name: port, LinkType: layers.LinkTypeEthernet, TimestampResolution: nanoseconds},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "weft " + version.Version}})
	if err != nil {
		return err
	}
	return r.pcap.Flush()
}

func (r *recording) write(m *rpc.CaptureResponse) error {
	r.missed += m.GetMissed()
	for _, f := range m.GetFrames() {
		flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
		if f.GetSent() {
			flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
		}
		info := gopacket.CaptureInfo{Timestamp: f.GetTime().AsTime(), CaptureLength: len(f.GetData()), Length: int(f.GetLength())}
		if err := r.pcap.WritePacketWithOptions(info, f.GetData(), pcapgo.NgPacketOptions{Flags: &flags}); err != nil {
			return err
		}
		if r.frames++; r.frames == uint64(r.most) {
			if err := r.pcap.Flush(); err != nil {
				return err
			}
			return errEnough
		}
	}
	return r.pcap.Flush()
}
