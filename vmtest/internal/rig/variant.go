package rig

import (
	"sync"
	"testing"

	"weft/internal/lab"
)

type variant struct {
	name    string
	options Options
}

// variants lists the set-ups in which the datapath must behave the same.
func variants() []variant {
	if OldKernel() {
		// Linux 6.1 has only the kernel's receive path.
		return []variant{
			{"offloads", Options{}},
			{"wire", Options{Wire: true}},
			{"bridge", Options{Wire: true, Uplink: lab.UplinkBridge}},
			{"bond", Options{Wire: true, Uplink: lab.UplinkBond}},
			{"vlan", Options{Wire: true, Uplink: lab.UplinkVLAN}},
		}
	}
	return []variant{
		{"offloads", Options{}},
		{"wire", Options{Wire: true}},
		{"offloads-kernel", Options{KernelReceive: true}},
		{"wire-kernel", Options{Wire: true, KernelReceive: true}},
		{"bridge", Options{Wire: true, Uplink: lab.UplinkBridge}},
	}
}

// EachVariant runs test once for each set-up of the datapath. It is for tests
// that change the options, and build their own cluster from them.
func EachVariant(t *testing.T, test func(t *testing.T, options Options)) {
	for _, v := range variants() {
		t.Run(v.name, func(t *testing.T) { test(t, v.options) })
	}
}

// idle holds, by their options, the clusters that one test has left fit for the next.
var idle sync.Map

// EachDatapath runs test once for each set-up of the datapath, on three hosts,
// and several set-ups at once. Starting a cluster takes long on an emulated
// machine, so tests take turns on it; see [Cluster.Spoil]. Each finds it
// without networks and without drops.
func EachDatapath(t *testing.T, test func(t *testing.T, c *Cluster)) {
	EachVariant(t, func(t *testing.T, options Options) {
		if !OldKernel() {
			t.Parallel()
		}
		options.Hosts = 3
		left, used := idle.LoadAndDelete(options)
		c, _ := left.(*Cluster)
		if !used {
			c = build(t, options)
		}
		c.user = t
		c.cleanup(t, func() {
			if c.spoiled {
				c.remove(t)
			} else {
				idle.Store(options, c)
			}
		})
		if used {
			c.empty(t)
		}
		test(t, c)
	})
}
