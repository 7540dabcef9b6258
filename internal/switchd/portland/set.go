package portland

import (
	"iter"
	"math/bits"
)

// A nodeSet has a bit for each switch of one [matrix], or only for each edge.
type nodeSet []uint64

func (s nodeSet) add(n int) { s[n/64] |= 1 << (n % 64) }

func (s nodeSet) has(n int) bool { return s[n/64]&(1<<(n%64)) != 0 }

func (s nodeSet) addAll(t nodeSet) {
	for i := range s {
		s[i] |= t[i]
	}
}

func (s nodeSet) removeAll(t nodeSet) {
	for i := range s {
		s[i] &^= t[i]
	}
}

func (s nodeSet) within(t nodeSet) bool {
	for i := range s {
		if s[i]&^t[i] != 0 {
			return false
		}
	}
	return true
}

// shared counts the switches that are in both.
func (s nodeSet) shared(t nodeSet) (n int) {
	for i := range s {
		n += bits.OnesCount64(s[i] & t[i])
	}
	return n
}

// among yields the switches that are in both.
func (s nodeSet) among(t nodeSet) iter.Seq[int] {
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

func (s nodeSet) all() iter.Seq[int] { return s.among(s) }
