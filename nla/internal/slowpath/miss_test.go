package slowpath

import (
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/nla/internal/datapath"
)

func TestAFrameWaitsForAQuestionPutAfterIt(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		h.miss(1, 61)
		h.miss(2, 62)
		h.saw()
		h.answer()
		h.saw("replay 60 bytes from 1")

		time.Sleep(pace - time.Nanosecond)
		h.saw()
		time.Sleep(time.Nanosecond)
		h.saw("ask")
		h.answer()
		h.saw("replay 61 bytes from 1", "replay 62 bytes from 2")
		time.Sleep(time.Minute)
		h.saw()
	})
}

func TestOnePortCannotFillTheQueue(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		h.miss(1, maxHeldPerParty)
		h.miss(1, 61)
		h.miss(2, 62)
		h.miss(2, 63)
		h.saw("replay 61 bytes from 1")

		h.answer()
		time.Sleep(pace)
		h.saw("replay 60 bytes from 1", "ask")
		h.answer()
		h.take()
		h.miss(1, 64)
		h.saw()
	})
}

func TestAFullQueueStillTakesAPortsFirstFrame(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		for slot := range datapath.Slot(maxHeld / maxHeldPerParty) {
			h.miss(100+slot, maxHeldPerParty)
		}
		h.miss(2, 61)
		h.miss(2, 62)
		h.saw("replay 62 bytes from 2")
	})
}

func TestOversizedPacketsDoNotWaitForTheDirectory(t *testing.T) {
	onHost(t, func(h *host) {
		tooBig := func(flags layers.IPv4Flag) {
			h.frames <- datapath.Frame{From: 3, Errand: datapath.TooBig, Data: build(toTarget(type4), ipv4(layers.IPProtocolUDP, flags), payload(0, 1480))}
		}
		h.miss(1, 60)
		h.saw("ask")
		tooBig(0)
		h.saw("replay 1458 bytes from 3", "replay 90 bytes from 3")
		tooBig(layers.IPv4DontFragment)
		h.saw("deliver 590 bytes to 3", "replay 1514 bytes from 3") // for the datapath to count
	})
}
