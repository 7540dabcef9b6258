// Package xen is weft's side of vif-weft, the script that Xen runs for a guest's interface.
package xen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/rpc"
)

const (
	// Together these are less than the 40 seconds after which Xen kills the script.
	timeout       = 35 * time.Second
	reportTimeout = 3 * time.Second

	// incomingSuffix ends a domain's name for as long as it is migrating here.
	incomingSuffix = "--incoming"
	minMTU         = 68
)

// A Hook answers Xen's calls about interfaces.
type Hook struct {
	// Plug asks the agent, and gives up when its context ends.
	Plug  func(context.Context, *rpc.PlugRequest) (*rpc.PlugResponse, error)
	Store Store
	// Log hears of what will trouble the guest.
	Log io.Writer
}

// A Call is one run of the script.
type Call struct {
	Action  string // its first argument
	Backend string // $XENBUS_PATH
	Device  string // $vif
}

// Run handles a call, and tells Xen the outcome.
func (h Hook) Run(ctx context.Context, call Call) error {
	switch call.Action {
	case "online":
	case "offline": // the agent sees the device go
		return nil
	case "add", "remove": // an HVM guest's emulated NIC, which can't share the vif's port
		return nil
	default:
		return fmt.Errorf("unknown action %q: Xen passes online, offline, add or remove", call.Action)
	}
	if call.Backend == "" || call.Device == "" {
		return errors.New("XENBUS_PATH or vif is not set: this command is for Xen to run, through script=vif-weft")
	}

	working, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	failure := h.connect(working, call)

	ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), reportTimeout)
	defer cancel()
	if failure == nil {
		return h.Store.Write(ctx, call.Backend+"/hotplug-status", "connected")
	}
	return errors.Join(failure,
		h.Store.Write(ctx, call.Backend+"/hotplug-error", "weft: "+failure.Error()),
		h.Store.Write(ctx, call.Backend+"/hotplug-status", "error"))
}

func (h Hook) connect(ctx context.Context, call Call) error {
	v, err := readVif(ctx, h.Store, call.Backend)
	if err != nil {
		return err
	}
	req := v.request()
	if req.Device = call.Device; v.name != "" {
		if err := rename(call.Device, v.name); err != nil {
			return err
		}
		req.Device = v.name
	}
	res, err := h.Plug(ctx, req)
	if err != nil {
		return err
	}
	for _, w := range res.GetWarnings() {
		fmt.Fprintf(h.Log, "weft: %s: %s\n", w.GetMessage(), w.GetRemedy())
	}
	mtu, err := v.guestMTU(int(res.GetMtu()))
	if err != nil {
		return err
	}
	return h.Store.Write(ctx, v.frontend+"/mtu", strconv.Itoa(mtu))
}

// A vif has an interface's settings as the store spells them; empty if it lacks one.
type vif struct {
	bridge, mac, name, mtu string
	frontend               string // the path of the guest's end
	domain                 string
}

func readVif(ctx context.Context, store Store, backend string) (v vif, err error) {
	// Reading a key that is missing looks like any other failure.
	present, err := store.List(ctx, backend)
	if err != nil {
		return v, err
	}
	var domainID string
	for key, value := range map[string]*string{
		"bridge": &v.bridge, "mac": &v.mac, "vifname": &v.name, "mtu": &v.mtu,
		"frontend": &v.frontend, "frontend-id": &domainID,
	} {
		if slices.Contains(present, key) {
			if *value, err = store.Read(ctx, backend+"/"+key); err != nil {
				return v, err
			}
		}
	}
	if v.frontend == "" || domainID == "" {
		return v, fmt.Errorf("%s is not the back end of an interface", backend)
	}
	v.domain, err = store.Read(ctx, "/local/domain/"+domainID+"/name")
	return v, err
}

func (v vif) request() *rpc.PlugRequest {
	guest, incoming := strings.CutSuffix(v.domain, incomingSuffix)
	req := &rpc.PlugRequest{Bridge: v.bridge, Mac: v.mac, Guest: guest, Occasion: rpc.Occasion_OCCASION_START}
	if strings.Contains(v.bridge, "/") { // which no device's name does
		req.Port, req.Bridge = v.bridge, ""
	}
	if incoming {
		req.Occasion = rpc.Occasion_OCCASION_MIGRATION
	}
	return req
}

func (v vif) guestMTU(network int) (int, error) {
	if v.mtu == "" {
		return network, nil
	}
	mtu, err := strconv.Atoi(v.mtu)
	if err != nil || mtu < minMTU || mtu > network {
		return 0, fmt.Errorf("the interface has mtu=%s, but its network carries from %d to %d bytes: leave it out to get the most", v.mtu, minMTU, network)
	}
	return mtu, nil
}

func rename(device, name string) error {
	link, err := netlink.LinkByName(device)
	if err == nil {
		err = netlink.LinkSetName(link, name)
	}
	if err != nil {
		return fmt.Errorf("renaming %s to vifname %q: %w: choose a name of at most 15 characters that no device has", device, name, err)
	}
	return nil
}
