package datapath

import (
	"math"

	"golang.org/x/net/bpf"

	"weft/internal/sniff"
)

// captureQueue is how many bytes of frames may wait for a capture's reader.
const captureQueue = 8 << 20

// Capture records what crosses a guest's device: what the guest sends, before
// any check, and what it receives, after all of them.
func Capture(ifindex int) (*sniff.Socket, error) {
	// A frame that has waited for the agent or for a rate limit enters its device a second time.
	return sniff.Open(ifindex, captureQueue,
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(bpfMarkMARK_REPLAYED), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(bpfMarkMARK_SHAPED), SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxInt32},
		bpf.RetConstant{Val: 0},
	)
}
