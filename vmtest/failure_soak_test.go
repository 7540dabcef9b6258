//go:build soak

package vmtest

import (
	"math/rand/v2"
	"testing"
	"time"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// unplug cuts a server off from everybody, as a power cut does.
func (o *ordeal) unplug(server *rig.Daemon) {
	each := func(change func(*lab.Node) error) {
		for _, n := range o.c.Lab.Nodes(lab.KindServer, lab.KindHost) {
			if n != server.Node {
				rig.Check(o.t, change(n))
			}
		}
	}
	each(server.Node.Part)
	o.goesOn(server.String() + " is unplugged")
	each(server.Node.Rejoin)
}

// estrange parts two servers, each of which still reaches the third.
func (o *ordeal) estrange(server *rig.Daemon) {
	other := o.others(server)[0]
	rig.Check(o.t, server.Node.Part(other.Node))
	o.advance(o.t, server.String()+" is cut off from "+other.String())
	rig.Check(o.t, server.Node.Rejoin(other.Node))
}

func (o *ordeal) restart(server *rig.Daemon) {
	server.Stop(o.t)
	server.Start(o.t)
	o.goesOn(server.String() + " has restarted")
}

// SOAK_SEED chooses the faults, their victims and the load's requests.
func TestSoakServersFail(t *testing.T) {
	seed := soakSeed(t)
	o, rng := newOrdeal(t, seed, 10*time.Millisecond), rand.New(rand.NewPCG(seed, seed))
	faults := []func(*rig.Daemon){o.kill, o.partition, o.freeze, o.fillDisk, o.restartAll, o.unplug, o.estrange, o.restart}
	for range 3 {
		for _, i := range rng.Perm(len(faults)) {
			leader := o.leader()
			faults[i]([]*rig.Daemon{leader, leader, o.others(leader)[0], o.others(leader)[1]}[rng.IntN(4)])
		}
	}
	o.finish()
}
