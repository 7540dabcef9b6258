package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"weft/internal/rpc"
)

// leastInterval keeps top from loading the agent, and is well above the age of its counts of paths.
const leastInterval = 100 * time.Millisecond

// A reading is the agent's counters at one time.
type reading struct {
	at     time.Time
	status *rpc.StatusResponse
	drops  []*rpc.Drop
	paths  []*rpc.Path
}

// The rates are per second.
type topResult struct {
	Time    time.Time `json:"time"`
	Host    string    `json:"host"`
	Seconds float64   `json:"seconds"`
	Ports   []topPort `json:"ports"`
	Paths   []topPath `json:"paths"`
}

type topPort struct {
	Name            string  `json:"name"`
	SentBits        float64 `json:"sent_bits_per_second"`
	SentPackets     float64 `json:"sent_packets_per_second"`
	ReceivedBits    float64 `json:"received_bits_per_second"`
	ReceivedPackets float64 `json:"received_packets_per_second"`
	Drops           float64 `json:"drops_per_second"`
}

type topPath struct {
	Host     string  `json:"host"`
	Path     uint32  `json:"path"`
	Name     string  `json:"name"`
	State    string  `json:"state"`
	SentBits float64 `json:"sent_bits_per_second"`
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show live rates by port and path",
		Long: `Show the rates of this host's ports, and of the paths that carry something, the
busiest first. On a terminal it draws them anew until it is interrupted. Anywhere
else, or with -o, it prints them once, or --count times.`,
		Example: `  weft top
  weft top -o json --interval 10s --count 6`,
		Args: cobra.NoArgs,
	}
	interval := span(time.Second)
	var count decimal
	cmd.Flags().Var(&interval, "interval", "how long each measurement takes")
	cmd.Flags().VarP(&count, "count", "c", "stop after so many measurements; 0 for never")
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if time.Duration(interval) < leastInterval {
			return usageError{fmt.Errorf("--interval %s is too short: the least is %s", &interval, leastInterval)}
		}
		ctx, w := cmd.Context(), cmd.OutOrStdout()
		live := *output == formatTable && isTerminal(w)
		if !live && !cmd.Flags().Changed("count") {
			count = 1
		}
		before, err := readCounters(ctx, *socket)
		for n := decimal(0); err == nil && (count == 0 || n < count); n++ {
			select {
			case <-time.After(time.Until(before.at.Add(time.Duration(interval)))):
			case <-ctx.Done():
			}
			var now reading
			if now, err = readCounters(ctx, *socket); err != nil {
				break
			}
			result := ratesBetween(before, now)
			if before = now; live {
				err = drawTop(w.(*os.File), result)
			} else {
				err = printItem(w, *output, result, func() error { return printTop(w, result) })
			}
		}
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	return cmd
}

func readCounters(ctx context.Context, socket string) (reading, error) {
	status, err := askAgent(ctx, socket, rpc.AgentServiceClient.Status, &rpc.StatusRequest{})
	at := time.Now()
	drops, errDrops := askAgent(ctx, socket, rpc.AgentServiceClient.Drops, &rpc.DropsRequest{})
	paths, errPaths := askAgent(ctx, socket, rpc.AgentServiceClient.Paths, &rpc.PathsRequest{})
	return reading{at, status, drops.GetDrops(), paths.GetPaths()}, cmp.Or(err, errDrops, errPaths)
}

func (r reading) dropsByPort() map[string]uint64 {
	drops := map[string]uint64{}
	for _, d := range r.drops {
		drops[d.GetPort()] += d.GetPackets()
	}
	return drops
}

func ratesBetween(before, now reading) topResult {
	t := topResult{Time: now.at, Host: now.status.GetHost(), Seconds: now.at.Sub(before.at).Seconds(), Ports: []topPort{}, Paths: []topPath{}}
	rate := func(from, to uint64) float64 {
		if to < from { // the counter has started again
			from = 0
		}
		return float64(to-from) / t.Seconds
	}
	ports := map[string]*rpc.AttachedPort{}
	for _, p := range before.status.GetPorts() {
		ports[p.GetName()] = p
	}
	oldDrops, drops := before.dropsByPort(), now.dropsByPort()
	for _, p := range now.status.GetPorts() {
		old := ports[p.GetName()]
		t.Ports = append(t.Ports, topPort{
			Name:     p.GetName(),
			SentBits: 8 * rate(old.GetSentBytes(), p.GetSentBytes()), SentPackets: rate(old.GetSentPackets(), p.GetSentPackets()),
			ReceivedBits: 8 * rate(old.GetReceivedBytes(), p.GetReceivedBytes()), ReceivedPackets: rate(old.GetReceivedPackets(), p.GetReceivedPackets()),
			Drops: rate(oldDrops[p.GetName()], drops[p.GetName()]),
		})
	}
	type pathKey struct {
		host   string
		number uint32
	}
	sent := map[pathKey]uint64{}
	for _, p := range before.paths {
		sent[pathKey{p.GetHost(), p.GetNumber()}] = p.GetBytes()
	}
	for _, p := range now.paths {
		if bits := 8 * rate(sent[pathKey{p.GetHost(), p.GetNumber()}], p.GetBytes()); bits > 0 {
			t.Paths = append(t.Paths, topPath{p.GetHost(), p.GetNumber(), p.GetName(), p.GetState(), bits})
		}
	}
	slices.SortFunc(t.Ports, func(a, b topPort) int {
		return cmp.Or(cmp.Compare(b.SentBits+b.ReceivedBits, a.SentBits+a.ReceivedBits), cmp.Compare(a.Name, b.Name))
	})
	slices.SortStableFunc(t.Paths, func(a, b topPath) int { return cmp.Compare(b.SentBits, a.SentBits) })
	return t
}

func printTop(w io.Writer, t topResult) error {
	// One word, so that awk finds the same columns in each line.
	short := func(rate float64) string {
		n, prefix := humanize.ComputeSI(math.Ceil(rate))
		return humanize.FtoaWithDigits(n, 1) + prefix
	}
	fmt.Fprintf(w, "%s at %s\n\n", t.Host, t.Time.Format(time.TimeOnly))
	err := printList(w, formatTable, t.Ports, []string{"PORT", "SENT-BIT/S", "SENT/S", "RECEIVED-BIT/S", "RECEIVED/S", "DROPS/S"}, func(p topPort) []string {
		return []string{p.Name, short(p.SentBits), short(p.SentPackets), short(p.ReceivedBits), short(p.ReceivedPackets), short(p.Drops)}
	})
	fmt.Fprintln(w)
	err = errors.Join(err, printList(w, formatTable, t.Paths, []string{"HOST", "PATH", "STATE", "SENT-BIT/S", "NAME"}, func(p topPath) []string {
		return []string{p.Host, fmt.Sprint(p.Path), p.State, short(p.SentBits), p.Name}
	}))
	fmt.Fprintln(w)
	return err
}

// drawTop fills a terminal with as much as fits.
func drawTop(terminal *os.File, t topResult) error {
	const clearScreen, otherLines = "\x1b[H\x1b[2J", 7
	if size, err := unix.IoctlGetWinsize(int(terminal.Fd()), unix.TIOCGWINSZ); err == nil && size.Row > 0 {
		room := max(2, int(size.Row)-otherLines)
		t.Ports = t.Ports[:min(len(t.Ports), max(room/2, room-len(t.Paths)))]
		t.Paths = t.Paths[:min(len(t.Paths), room-len(t.Ports))]
	}
	screen := bytes.NewBufferString(clearScreen)
	if err := printTop(screen, t); err != nil {
		return err
	}
	_, err := screen.WriteTo(terminal)
	return err
}
