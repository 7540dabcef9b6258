package portland

import (
	"iter"
	"math/bits"
)

// An edgeSet has a bit for each edge of one [matrix].
type edgeSet []uint64

func (s edgeSet) add(edge int) { s[edge/64] |= 1 << (edge % 64) }

func (s edgeSet) has(edge int) bool { return s[edge/64]&(1<<(edge%64)) != 0 }

func (s edgeSet) addAll(t edgeSet) {
	for i := range s {
		s[i] |= t[i]
	}
}

func (s edgeSet) removeAll(t edgeSet) {
	for i := range s {
		s[i] &^= t[i]
	}
}

func (s edgeSet) within(t edgeSet) bool {
	for i := range s {
		if s[i]&^t[i] != 0 {
			return false
		}
	}
	return true
}

// shared counts the edges that are in both.
func (s edgeSet) shared(t edgeSet) (n int) {
	for i := range s {
		n += bits.OnesCount64(s[i] & t[i])
	}
	return n
}

// among yields the edges that are in both.
func (s edgeSet) among(t edgeSet) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range s {
			for word := s[i] & t[i]; word != 0; word &= word - 1 {
				if !yield(64*i + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

func (s edgeSet) all() iter.Seq[int] { return s.among(s) }
