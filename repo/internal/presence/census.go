// Package presence knows of the hosts that follow the other servers: which are
// online, and how far each has got.
//
// A server that does not answer may still have had hosts a moment ago. So for as
// long as those need to find another, no host is taken to be offline.
package presence

import (
	"fmt"
	"slices"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
)

// grace outlasts the ten seconds in which a host gives a silent server up.
const grace = 12 * time.Second

// A Census is what the servers said of their hosts at one moment. The zero Census has none.
type Census struct {
	// current has each host that is online, and whether it has programmed the revision in question.
	current map[model.HostName]bool
	outages map[model.HostName]*rpc.Outages
	lost    model.ServerName
	left    time.Duration // of that server's grace
}

// Add counts the hosts of a server that has answered. A host that has just moved
// may be listed by two, and is then behind only if both say so.
func (c *Census) Add(hosts []*rpc.HostPresence) { c.add(hosts, true) }

// addLost counts the hosts that a server had before it fell silent, some time ago.
func (c *Census) addLost(server model.ServerName, silent time.Duration, hosts []*rpc.HostPresence) {
	if silent >= grace {
		return
	}
	c.add(hosts, false)
	if grace-silent > c.left {
		c.lost, c.left = server, grace-silent
	}
}

func (c *Census) add(hosts []*rpc.HostPresence, fresh bool) {
	if c.current == nil {
		c.current, c.outages = map[model.HostName]bool{}, map[model.HostName]*rpc.Outages{}
	}
	for _, h := range hosts {
		if name := model.HostName(h.GetName()); h.GetOnline() {
			c.current[name] = c.current[name] || fresh && !h.GetBehind()
			if fresh && h.GetOutages() != nil {
				c.outages[name] = h.GetOutages()
			}
		}
	}
}

// Online reports whether a host follows a server, or did when that was last heard from.
func (c *Census) Online(host model.HostName) bool {
	_, online := c.current[host]
	return online
}

// Outages returns the failed paths that a host has reported to a server that answers; nil if none.
func (c *Census) Outages(host model.HostName) *rpc.Outages { return c.outages[host] }

// Doubt says why a host that is not [Census.Online] may be alive nonetheless, or returns nil.
func (c *Census) Doubt() error {
	if c.left == 0 {
		return nil
	}
	return fmt.Errorf("server %s has just stopped answering, and its hosts may be looking for another: try again in %s", c.lost, c.left.Truncate(time.Second)+time.Second)
}

// Behind returns, in order, the online hosts that are not known to have programmed the revision.
func (c *Census) Behind() (hosts []model.HostName) {
	for name, current := range c.current {
		if !current {
			hosts = append(hosts, name)
		}
	}
	slices.Sort(hosts)
	return hosts
}
