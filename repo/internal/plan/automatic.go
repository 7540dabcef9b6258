package plan

import (
	"fmt"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// AutomaticName returns a free name for the port of a guest: the guest's own if
// that will do, and else one made of its MAC.
func AutomaticName(s *state.State, network model.NetworkName, mac encap.MAC, guest string) model.PortName {
	byMAC := fmt.Sprintf("auto-%x", mac[:])
	for i, label := 0, model.LabelLike(guest); ; i++ {
		name := model.PortName(string(network) + "/" + label)
		if _, taken := s.Port(name); !taken && label != "" {
			return name
		}
		if label = byMAC; i > 0 {
			label = fmt.Sprint(byMAC, "-", i+1)
		}
	}
}

// Automatic returns the plan that makes an automatic port.
func Automatic(s *state.State, name model.PortName, mac encap.MAC) (Plan, error) {
	port := &rpc.Port{Name: string(name), Mac: mac.String()}
	req := &rpc.ApplyRequest{Config: &rpc.Config{Ports: []*rpc.Port{port}}}
	p := newPlanner(s, req)
	p.automatic = true
	return p.decide(req)
}
