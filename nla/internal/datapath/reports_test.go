package datapath

import (
	"slices"
	"testing"
	"time"

	"weft/internal/model"
	"weft/internal/nstest"
)

func TestFloodOfDropsHidesNoOthers(t *testing.T) {
	h := newHost(t, Options{})
	h.guard(t, model.SecurityGroup{Egress: tcpTo(80)})
	hostile, victim, reports := h.guests["acme/web/b"], h.guests[guarded], h.DropReports()
	take := func() []DropReport {
		taken, err := reports.Take()
		nstest.Check(t, err)
		return taken
	}
	spoofed, denied := udp4(b.with(c.ip4), a), udp4(b, a)
	if hostile.send(t, spoofed); len(take()) > 0 {
		t.Fatal("a drop was reported while nobody followed")
	}

	nstest.Check(t, reports.Start())
	began := time.Now()
	for range 5000 { // far more than the ring holds
		hostile.send(t, spoofed)
		hostile.send(t, denied)
	}
	own := [][]byte{udp4(a.with(c.ip4), b), udp4(a, b)}
	for _, frame := range own {
		victim.send(t, frame)
	}
	taken := take()
	// Each of two budgets has a burst of 10, and 5 a second.
	if most := 2*(11+int(5*time.Since(began).Seconds())) + len(own); len(taken) > most {
		t.Errorf("%d drops were reported, want at most %d", len(taken), most)
	}
	for i, reason := range []string{"source-ip", "security-group"} {
		if !slices.ContainsFunc(taken, func(r DropReport) bool {
			return r.Slot == victim.slot && r.Reason == reason && slices.Equal(r.Frame, own[i])
		}) {
			t.Errorf("the neighbour's own %s was not reported", reason)
		}
	}

	nstest.Check(t, reports.Stop())
	if victim.send(t, exotic(a, b)); len(take()) > 0 {
		t.Error("a drop was reported after the follower had gone")
	}
}
