package rpc

import (
	"weft/fabric"
	"weft/internal/model"
)

// FromOutages returns the message for a host's outages.
func FromOutages(outages []model.Outage) *Outages {
	m := &Outages{}
	for _, o := range outages {
		m.Peers = append(m.Peers, &Outage{Peer: string(o.Peer), Paths: uint32(o.Paths), Failed: o.Failed})
	}
	return m
}

// Model leaves out what is beyond the limits. Outages only inform, so a bad one is worth no error.
func (m *Outages) Model() (outages []model.Outage) {
	for _, o := range m.GetPeers()[:min(len(m.GetPeers()), model.MaxOutages)] {
		peer, err := model.ParseHostName(o.GetPeer())
		if err == nil && o.GetPaths() <= fabric.MaxPaths && o.GetFailed() != 0 && o.GetFailed()>>o.GetPaths() == 0 {
			outages = append(outages, model.Outage{Peer: peer, Paths: int(o.GetPaths()), Failed: o.GetFailed()})
		}
	}
	return outages
}
