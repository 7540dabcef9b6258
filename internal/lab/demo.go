package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
)

const (
	demoStreams     = 16
	demoStreamBytes = 2_000_000
	demoTimeout     = time.Minute
)

// Demo builds a lab in a directory of its own under parent, shows it working,
// and removes it. All that it tells w it has measured.
func Demo(ctx context.Context, w io.Writer, binary, parent string) (err error) {
	if os.Geteuid() != 0 {
		return errNotRoot
	}
	dir, err := os.MkdirTemp(parent, "weft-demo-")
	if err != nil {
		return err
	}
	fmt.Fprintln(w, "Building two hosts, a leaf-spine fabric and a server, in network namespaces.")
	start := time.Now()
	l, err := Up(ctx, Config{Dir: dir, Binary: binary, Topology: LeafSpine(2, 2)})
	if err != nil {
		_ = os.Remove(dir) // gone already, unless the lab was never mounted
		return err
	}
	defer func() {
		if err = errors.Join(err, Down(dir)); err == nil {
			fmt.Fprintln(w, "\nThe lab is removed. To explore one yourself: weft lab up")
		}
	}()

	fmt.Fprintf(w, "Up in %.1f s. Two tenants use the same addresses:\n", time.Since(start).Seconds())
	for _, vm := range l.Nodes(KindVM) {
		fmt.Fprintf(w, "  %-8s %-11s on %s  %s  %s\n", vm.Name, vm.Network, vm.Host, vm.IPs[0], vm.IPs[1])
	}
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	for _, scene := range []func(context.Context, io.Writer) error{l.showPings, l.showIsolation, l.showSpines} {
		if err := scene(ctx, w); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lab) showPings(ctx context.Context, w io.Writer) error {
	fmt.Fprintln(w, "\nVMs on different hosts talk, from the first packet:")
	for _, tenant := range tenants {
		from, to := l.node(tenant+"1"), l.node(tenant+"2")
		for _, ip := range to.IPs {
			rtt, err := from.Ping(ctx, ip)
			if err != nil {
				return err
			}
			fmt.Fprintf(w, "  %-8s pings %-11s reply in %.2f ms\n", from.Name, ip, rtt.Seconds()*1000)
		}
	}
	return nil
}

func (l *Lab) showIsolation(ctx context.Context, w io.Writer) error {
	fmt.Fprintln(w, "\nThe tenants stay apart:")
	for i, tenant := range tenants {
		if err := showTransfer(ctx, w, l.node(tenant+"1"), l.node(tenant+"2"), l.node(tenants[1-i]+"2")); err != nil {
			return err
		}
	}
	return nil
}

// showTransfer sends to a VM while it and its twin, which has the same
// address, both watch.
func showTransfer(ctx context.Context, w io.Writer, from, to, twin *Node) error {
	watching := map[*Node]*Capture{}
	for _, vm := range []*Node{to, twin} {
		capture, err := vm.Capture(NIC, In)
		if err != nil {
			return err
		}
		defer capture.Close()
		watching[vm] = capture
	}
	for range demoStreams {
		if err := from.Transfer(ctx, to, to.IPs[0], demoStreamBytes); err != nil {
			return err
		}
	}
	seen := map[*Node]int{}
	for vm, capture := range watching {
		frames, err := capture.Frames()
		if err != nil {
			return err
		}
		for _, frame := range frames {
			// The twin's own last transfer may still be closing.
			if tcp, ok := frame.Packet().Layer(layers.LayerTypeTCP).(*layers.TCP); ok && (tcp.SYN || len(tcp.Payload) > 0) {
				seen[vm]++
			}
		}
	}
	fmt.Fprintf(w, "  %-8s sends %d MB over TCP to %s, intact: %s sees %d frames of it, %s sees %d\n",
		from.Name, demoStreams*demoStreamBytes/1_000_000, to.IPs[0], to.Name, seen[to], twin.Name, seen[twin])
	if seen[twin] > 0 {
		return fmt.Errorf("%s received traffic of another tenant", twin.Name)
	}
	return nil
}

func (l *Lab) showSpines(_ context.Context, w io.Writer) error {
	fmt.Fprintf(w, "\nThose %d connections crossed the fabric as VXLAN:\n", len(tenants)*demoStreams)
	for _, spine := range l.Nodes(KindSwitch) {
		if !strings.HasPrefix(spine.Name, "spine") {
			continue
		}
		err := spine.Do(func() error {
			return withDevice("leaf2", func(dev netlink.Link) error {
				fmt.Fprintf(w, "  %-8s carried %.0f MB\n", spine.Name, float64(dev.Attrs().Statistics.TxBytes)/1e6)
				return nil
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
