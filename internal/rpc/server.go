package rpc

import "weft/internal/model"

// FromServer returns a server's message.
func FromServer(s model.Server) *Server {
	m := &Server{Name: string(s.Name), Addresses: s.Addresses, ReadOnly: s.ReadOnly, Version: s.Version, MemberId: s.MemberID}
	if s.Key != [len(s.Key)]byte{} {
		m.Key = s.Key[:]
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *Server) Model() (model.Server, model.Faults) {
	f := fields{object: m.GetName()}
	s := model.Server{
		Name:      required(&f, "", m.GetName(), model.ParseServerName),
		Addresses: m.GetAddresses(),
		ReadOnly:  m.GetReadOnly(),
		Version:   m.GetVersion(),
		MemberID:  m.GetMemberId(),
	}
	copy(s.Key[:], m.GetKey())
	return s, f.faults
}

// FromServerStatus returns a status's message, without what only servers need.
func FromServerStatus(s model.ServerStatus) *ServerStatus {
	server := &Server{Name: string(s.Name), Addresses: s.Addresses, ReadOnly: s.ReadOnly, Version: s.Version}
	return &ServerStatus{Server: server, Role: string(s.Role), Leader: s.Leader, Health: string(s.Health)}
}

// GetName returns the server's name.
func (m *ServerStatus) GetName() string { return m.GetServer().GetName() }
