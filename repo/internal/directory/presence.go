package directory

import (
	"weft/internal/model"
	"weft/internal/rpc"
)

// Presence lists the hosts that follow this server or have done so, and says
// which of them have yet to program a revision.
func (d *Directory) Presence(revision int64) (hosts []*rpc.HostPresence) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for name, f := range d.followers {
		behind := revision > 0 && (revision > d.state.Revision || f.owes(revision))
		hosts = append(hosts, &rpc.HostPresence{Name: string(name), Online: true, Behind: behind, Confirmed: d.confirmed[name], Outages: f.outages})
	}
	for name, confirmed := range d.confirmed {
		if d.followers[name] == nil {
			hosts = append(hosts, &rpc.HostPresence{Name: string(name), Confirmed: confirmed})
		}
	}
	return hosts
}

// ReportOutages replaces the host's failed paths.
func (f *Follower) ReportOutages(outages []model.Outage) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	if f.outages = nil; len(outages) > 0 {
		f.outages = rpc.FromOutages(outages)
	}
}
