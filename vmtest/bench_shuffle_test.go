//go:build bench

package vmtest

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// goodput is what is left of a link's rate for TCP's payload, with timestamps, in VXLAN.
func goodput(link lab.Rate) float64 {
	const frame, packet = 1514.0, 1500 - encap.Overhead
	return link.Mbit * (packet - 20 - 32) / frame
}

// pour sends zeros until the connection is closed.
func pour(near net.Conn) {
	for zeros := make([]byte, 1<<16); ; {
		if _, err := near.Write(zeros); err != nil {
			return
		}
	}
}

// TestBenchShuffle has every guest send each other one the same amount at once, as in VL2's section 5.1.
func TestBenchShuffle(t *testing.T) {
	const hosts, bytes, runs = 4, 32 << 20, 3
	link := lab.Rate{Mbit: 100}
	options := rig.Options{Hosts: hosts, Wire: true}
	contenders := []contender{weftContender(t, options), kernelContender(t, options)}
	shares, fairness := make([][]float64, len(contenders)), make([][]float64, len(contenders))
	for range runs {
		for i, s := range contenders {
			rig.Check(t, s.Lab.ShapeAll(link, link))
			rates := shuffle(t, s, bytes)
			var sum, squares float64
			for _, r := range rates {
				sum, squares = sum+r, squares+r*r
			}
			// The shuffle ends with its slowest flow.
			shares[i] = append(shares[i], slices.Min(rates)*(hosts-1)/goodput(link))
			fairness[i] = append(fairness[i], sum*sum/squares/float64(len(rates)))
		}
	}
	rows := []string{"\tshare of the links' goodput\tJain's fairness index"}
	for i, s := range contenders {
		rows = append(rows, fmt.Sprintf("%s\t%.1f%%\t%.4f", s.name, 100*median(shares[i]), median(fairness[i])))
	}
	printTable(t, rows...)
}

// shuffle returns each flow's rate in Mbit/s.
func shuffle(t *testing.T, s contender, bytes int64) (rates []float64) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var pairs [][2]net.Conn
	for _, from := range s.guests {
		for _, to := range s.guests {
			if from != to {
				near, far := stream(ctx, t, from, to)
				pairs = append(pairs, [2]net.Conn{near, far})
			}
		}
	}
	rates = make([]float64, len(pairs))
	var running sync.WaitGroup
	data, began := make([]byte, bytes), time.Now()
	for i, pair := range pairs {
		running.Go(func() { _, _ = pair[0].Write(data) }) // its reader reports a failure
		running.Go(func() {
			if _, err := io.CopyN(io.Discard, pair[1], bytes); err != nil {
				t.Error(err)
			}
			rates[i] = float64(bytes) * 8e-6 / time.Since(began).Seconds()
		})
	}
	running.Wait()
	return rates
}

// TestBenchLargeFlows has as many flows between two hosts as there are spines,
// each of which can carry far less than the hosts.
func TestBenchLargeFlows(t *testing.T) {
	const flows, length = 4, 4 * time.Second
	trunk := lab.Rate{Mbit: 50}
	options := rig.Options{Topology: fmt.Sprintf("leaf-spine:%dx2", flows), Wire: true}
	contenders := []contender{weftContender(t, options), kernelContender(t, options)}
	means := make([]float64, len(contenders))
	for range *trials {
		for i, s := range contenders {
			rig.Check(t, s.Lab.ShapeAll(lab.Rate{}, trunk))
			ctx, stop := context.WithTimeout(t.Context(), length)
			var running sync.WaitGroup
			received := make([]int64, flows)
			for f := range received {
				near, far := stream(ctx, t, s.guests[0], s.guests[1])
				running.Go(func() { pour(near) })
				running.Go(func() { received[f], _ = io.Copy(io.Discard, far) })
			}
			running.Wait()
			stop()
			for _, bytes := range received {
				means[i] += float64(bytes) * 8e-6 / length.Seconds() / float64(*trials)
			}
		}
	}
	rows := []string{"\tMbit/s\tshare of the spines' goodput\tratio"}
	for i, s := range contenders {
		rows = append(rows, fmt.Sprintf("%s\t%.0f\t%.0f%%\t%.2f", s.name, means[i], 100*means[i]/flows/goodput(trunk), means[i]/means[1]))
	}
	printTable(t, rows...)
}
