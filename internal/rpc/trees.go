package rpc

// The most wishes of a [LeaseTreesRequest], and the most bytes of members that surely fit into one.
const (
	MaxTreeWishes = 256
	MaxTreeBytes  = 768 << 10
)
