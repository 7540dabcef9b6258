package model

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
)

// Prefixes is a set of prefixes that can be compared with ==.
type Prefixes struct{ text string }

// PrefixesOf returns the set of these.
func PrefixesOf(list []netip.Prefix) Prefixes {
	var words []string
	for _, p := range list {
		if p.IsValid() {
			words = append(words, p.Masked().String())
		}
	}
	slices.Sort(words)
	return Prefixes{strings.Join(slices.Compact(words), " ")}
}

// List returns the prefixes, always in the same order.
func (s Prefixes) List() (list []netip.Prefix) {
	for word := range strings.FieldsSeq(s.text) {
		list = append(list, netip.MustParsePrefix(word))
	}
	return list
}

// AtMost returns a set of n prefixes or fewer, for n of 2 or more, that covers
// this one. It joins the closest first, so as to cover little else.
func (s Prefixes) AtMost(n int) Prefixes {
	list := s.List()
	slices.SortFunc(list, func(a, b netip.Prefix) int { return cmp.Or(a.Addr().Compare(b.Addr()), a.Bits()-b.Bits()) })
	for len(list) > n {
		var at int
		var best netip.Prefix // its length is -1
		for i := range len(list) - 1 {
			joined := cover(list[i], list[i+1])
			if joined == list[i] { // this costs nothing
				at, best = i, joined
				break
			}
			if joined.Bits() > best.Bits() {
				at, best = i, joined
			}
		}
		list = slices.Replace(list, at, at+2, best)
	}
	return PrefixesOf(list)
}

// cover returns the longest prefix that holds both; none if their families differ.
func cover(a, b netip.Prefix) netip.Prefix {
	for bits := min(a.Bits(), b.Bits()); bits >= 0; bits-- {
		if p := netip.PrefixFrom(a.Addr(), bits); p.Contains(b.Addr()) {
			return p.Masked()
		}
	}
	return netip.Prefix{}
}

// PrefixOf returns the prefix that holds a alone.
func PrefixOf(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
