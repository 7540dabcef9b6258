package steer

import "time"

// Failed returns the paths that are dead; all of them, if the peer has stopped answering.
func (p *Peer) Failed(now time.Duration) (failed Set) {
	for i := range p.paths {
		if p.paths[i].state == Dead || p.silent(now) {
			failed |= 1 << i
		}
	}
	return failed
}
