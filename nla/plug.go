package nla

import (
	"context"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/roster"
)

// stages says where a guest begins on each occasion.
var stages = map[rpc.Occasion]roster.Stage{
	rpc.Occasion_OCCASION_START:     roster.Settled,
	rpc.Occasion_OCCASION_MIGRATION: roster.Incoming,
	rpc.Occasion_OCCASION_RUNNING:   roster.Starting,
}

// plug does what a hypervisor's hook asks for one interface of a guest.
func (a *agent) plug(ctx context.Context, req *rpc.PlugRequest) (*rpc.PlugResponse, error) {
	if req.GetOccasion() == rpc.Occasion_OCCASION_STOPPED {
		return &rpc.PlugResponse{}, a.unplug(ctx, req.GetDevice())
	}
	stage, ok := stages[req.GetOccasion()]
	if !ok {
		return nil, fmt.Errorf("this agent does not know the occasion %s", req.GetOccasion())
	}
	mac, err := model.ParsePortMAC(req.GetMac())
	if err != nil {
		return nil, err
	}
	var name model.PortName
	if req.GetPort() != "" {
		name, err = model.ParsePortName(req.GetPort())
	} else {
		name, err = a.portOnBridge(ctx, model.BridgeName(req.GetBridge()), mac, req.GetGuest())
	}
	if err != nil {
		return nil, err
	}

	defer a.hold(hold{network: name.Network(), port: name})()
	view, offline := a.freshPort(ctx, name)
	port, err := a.portIn(view, name, offline)
	if err != nil {
		return nil, err
	}
	if port.MAC != mac {
		return nil, fmt.Errorf("port %s has MAC %s, but the guest's interface has %s: give them the same one", name, port.MAC, mac)
	}
	var warnings []warning
	if req.GetDevice() != "" {
		warnings, err = a.attach(ctx, attachment{port: name, device: req.GetDevice(), stage: stage, automatic: true})
	}
	return &rpc.PlugResponse{Port: string(name), Mtu: uint32(view.Networks[name.Network()].MTU), Warnings: warningMessages(warnings)}, err
}

// unplug detaches a stopped guest's device. One that has a carrier is another
// guest's, which this one could not start for.
func (a *agent) unplug(ctx context.Context, device string) error {
	link, err := netlink.LinkByName(device)
	if err == nil && link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
		if g, ok := a.roster.Load().ByDevice(link.Attrs().Index); ok && g.Automatic && g.Port != "" {
			return a.detach(ctx, g.Port)
		}
	}
	return nil
}

func (a *agent) portOnBridge(ctx context.Context, name model.BridgeName, mac encap.MAC, guest string) (model.PortName, error) {
	if name == "" {
		return "", errors.New("the interface names neither a port nor a bridge")
	}
	view, _ := a.freshView(ctx)
	for _, n := range view.Bridged {
		if n.Bridge == name {
			return a.findPort(ctx, n.Name, mac, model.LabelLike(guest))
		}
	}
	return "", fmt.Errorf("no network has the bridge %q: 'weft get networks' lists the bridges", name)
}
