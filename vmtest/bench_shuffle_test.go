//go:build bench

package vmtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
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
	const hosts, bytes, runs = 4, 64 << 20, 3
	link := lab.Rate{Mbit: 100}
	options := rig.Options{Hosts: hosts, Wire: true}
	contenders := []contender{weftContender(t, options), kernelContender(t, options)}
	type figures struct{ sustained, whole, fairness []float64 }
	results := make([]figures, len(contenders))
	for range runs {
		for i, s := range contenders {
			rig.Check(t, s.Lab.ShapeAll(link, link))
			rates, sustained := shuffle(t, s, bytes)
			var sum, squares float64
			for _, r := range rates {
				sum, squares = sum+r, squares+r*r
			}
			r := &results[i]
			r.sustained = append(r.sustained, sustained/hosts/goodput(link))
			r.whole = append(r.whole, slices.Min(rates)*(hosts-1)/goodput(link))
			r.fairness = append(r.fairness, sum*sum/squares/float64(len(rates)))
		}
	}
	rows := []string{"share of the links' goodput\tuntil the first flow ends\tuntil the last does\tJain's fairness index"}
	for i, r := range results {
		rows = append(rows, fmt.Sprintf("%s\t%.1f%%\t%.1f%%\t%.4f", contenders[i].name, 100*median(r.sustained), 100*median(r.whole), median(r.fairness)))
	}
	printTable(t, rows...)
}

// A meter counts what is written to it.
type meter struct{ atomic.Int64 }

func (m *meter) Write(b []byte) (int, error) {
	m.Add(int64(len(b)))
	return len(b), nil
}

// shuffle returns each flow's rate, and their sum while all were running, in Mbit/s.
func shuffle(t *testing.T, s contender, bytes int64) (rates []float64, sustained float64) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var pairs [][2]net.Conn
	for _, from := range s.guests {
		for _, to := range s.guests {
			if from != to {
				near, far := stream(ctx, t, from, to)
				rig.Check(t, errors.Join(near.SetDeadline(time.Now().Add(5*time.Minute)), far.SetDeadline(time.Now().Add(5*time.Minute))))
				pairs = append(pairs, [2]net.Conn{near, far})
			}
		}
	}
	rates = make([]float64, len(pairs))
	var running sync.WaitGroup
	var total meter
	var first sync.Once
	data, began := make([]byte, bytes), time.Now()
	for i, pair := range pairs {
		running.Go(func() { _, _ = pair[0].Write(data) }) // its reader reports a failure
		running.Go(func() {
			if _, err := io.CopyN(&total, pair[1], bytes); err != nil {
				t.Error(err)
			}
			first.Do(func() { sustained = float64(total.Load()) * 8e-6 / time.Since(began).Seconds() })
			rates[i] = float64(bytes) * 8e-6 / time.Since(began).Seconds()
		})
	}
	running.Wait()
	return rates, sustained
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
