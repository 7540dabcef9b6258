package rpc

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"weft/internal/model"
	"weft/internal/switchd/protocol"
)

// FromSwitchView returns the view's message.
func FromSwitchView(v protocol.View) *SwitchView {
	m := &SwitchView{Name: v.Name, Place: fromPlace(v.Place)}
	for _, p := range v.Ports {
		port := &SwitchPort{Name: validText(p.Name), Number: uint32(p.Number), Side: protocol.SideNames[p.Side], Alive: p.Alive, Fault: validText(p.Fault)}
		if far := p.Far; far.Switch != "" {
			port.Far = &SwitchNeighbour{Switch: validText(far.Switch), Place: fromPlace(far.Place), Port: validText(far.Port), Number: uint32(far.Number)}
		}
		m.Ports = append(m.Ports, port)
	}
	return m
}

// validText keeps a neighbour's bytes from making a message that can't be sent.
func validText(s string) string { return strings.ToValidUTF8(s, "?") }

func fromPlace(p protocol.Place) *SwitchPlace {
	return &SwitchPlace{Level: int32(p.Level), Root: uint32(p.Root), Pod: uint32(p.Pod), Position: uint32(p.Position)}
}

// Model reads the message, as [Network.Model] does.
func (m *SwitchView) Model() (protocol.View, model.Faults) {
	var f fields
	v := protocol.View{Name: m.GetName(), Place: f.place("place", m.GetPlace())}
	if n := len(m.GetPorts()); n > math.MaxUint8 {
		f.faults.Add("", "ports", fmt.Errorf("%d ports are too many: the most is %d", n, math.MaxUint8))
		return v, f.faults
	}
	for _, port := range m.GetPorts() {
		side := slices.Index(protocol.SideNames, port.GetSide())
		if side < 0 {
			f.faults.Add("", "ports.side", fmt.Errorf("%.80q is not a side", port.GetSide()))
		}
		p := protocol.Port{Name: port.GetName(), Number: f.octet("ports.number", port.GetNumber()), Side: protocol.Side(side), Alive: port.GetAlive(), Fault: port.GetFault()}
		if far := port.GetFar(); far != nil {
			p.Far = protocol.Neighbour{Switch: far.GetSwitch(), Place: f.place("ports.far.place", far.GetPlace()), Port: far.GetPort(), Number: f.octet("ports.far.number", far.GetNumber())}
		}
		v.Ports = append(v.Ports, p)
	}
	return v, f.faults
}

func (f *fields) place(field string, m *SwitchPlace) protocol.Place {
	if level := m.GetLevel(); level < int32(protocol.Unplaced) || level > int32(protocol.Core) {
		f.faults.Add("", field, fmt.Errorf("%d is not a level: use %d to %d", level, protocol.Unplaced, protocol.Core))
	}
	return protocol.Place{Level: protocol.Level(m.GetLevel()), Root: f.octet(field, m.GetRoot()), Pod: f.octet(field, m.GetPod()), Position: f.octet(field, m.GetPosition())}
}

func (f *fields) octet(field string, n uint32) uint8 {
	if n > math.MaxUint8 {
		f.faults.Add("", field, fmt.Errorf("%d is too large: the most is %d", n, math.MaxUint8))
	}
	return uint8(n)
}

// FromOrders returns the orders' message.
func FromOrders(o protocol.Orders) *SwitchOrders {
	m := &SwitchOrders{Mode: string(o.Mode), Root: uint32(o.Root), Pod: uint32(o.Pod), Position: uint32(o.Position), Serial: o.Serial}
	for _, a := range o.Avoid {
		m.Avoid = append(m.Avoid, &SwitchAvoid{Pod: uint32(a.Pod), Position: uint32(a.Position), Ports: slices.Collect(a.Ports.All())})
	}
	for _, g := range o.Groups {
		m.Groups = append(m.Groups, &SwitchGroup{Id: g.ID, Pod: uint32(g.Pod), Position: uint32(g.Position), From: uint32(g.From), Ports: slices.Collect(g.Ports.All())})
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *SwitchOrders) Model() (protocol.Orders, model.Faults) {
	var f fields
	o := protocol.Orders{
		Mode: optional(&f, "mode", m.GetMode(), model.ParseMode), Serial: m.GetSerial(),
		Root: f.octet("root", m.GetRoot()), Pod: f.octet("pod", m.GetPod()), Position: f.octet("position", m.GetPosition()),
	}
	for _, a := range m.GetAvoid() {
		o.Avoid = append(o.Avoid, protocol.Avoid{Pod: f.octet("avoid", a.GetPod()), Position: f.octet("avoid", a.GetPosition()), Ports: protocol.PortSetOf(a.GetPorts()...)})
	}
	for _, g := range m.GetGroups() {
		o.Groups = append(o.Groups, protocol.Group{
			ID: g.GetId(), Pod: f.octet("groups", g.GetPod()), Position: f.octet("groups", g.GetPosition()),
			From: f.octet("groups", g.GetFrom()), Ports: protocol.PortSetOf(g.GetPorts()...),
		})
	}
	return o, f.faults
}
