package state

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"weft/internal/model"
)

func TestNextFreeMatchesAScan(t *testing.T) {
	// The runs cross a byte's end, and that of IPv6's lower half.
	bases := rapid.SampledFrom([]netip.Addr{netip.MustParseAddr("10.0.0.250"), netip.MustParseAddr("fd00::ffff:ffff:ffff:fffa")})
	networks := rapid.SampledFrom([]model.NetworkName{"a/b", "a/b-c", "a/bc"})
	address := rapid.Custom(func(t *rapid.T) netip.Addr {
		a := bases.Draw(t, "base")
		for range rapid.IntRange(0, 12).Draw(t, "offset") {
			a = a.Next()
		}
		return a
	})
	rapid.Check(t, func(t *rapid.T) {
		var claims Claims
		taken := map[Claim]bool{}
		for range rapid.IntRange(0, 200).Draw(t, "claims") {
			c := IPClaim(networks.Draw(t, "network"), address.Draw(t, "address"))
			claims.Take(c, "port")
			taken[c] = true
		}
		n, from := networks.Draw(t, "network"), address.Draw(t, "from")
		want := from
		for taken[IPClaim(n, want)] {
			want = want.Next()
		}
		if got := claims.NextFree(n, from); got != want {
			t.Fatalf("from %s: got %s, want %s", from, got, want)
		}
	})
}
