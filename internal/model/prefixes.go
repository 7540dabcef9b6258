package model

import (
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

// PrefixOf returns the prefix that holds a alone.
func PrefixOf(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
