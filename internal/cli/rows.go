package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
)

// A view says how the API's messages of one kind are printed. The rows are
// types of their own because scripts rely on their JSON, which must not follow
// the API's.
type view[Message, Row any] struct {
	row   func(Message) Row
	heads []string
	cells func(Row) []string
}

func (v view[Message, Row]) printAll(w io.Writer, f format, messages []Message) error {
	return printList(w, f, each(messages, v.row), v.heads, v.cells)
}

// printOne prints an object, not an array of one.
func (v view[Message, Row]) printOne(w io.Writer, f format, m Message) error {
	return printResult(w, f, v.row(m), func() error { return v.printAll(w, f, []Message{m}) })
}

// each never returns nil, which JSON would write as null.
func each[From, To any](items []From, f func(From) To) []To {
	out := make([]To, len(items))
	for i, item := range items {
		out[i] = f(item)
	}
	return out
}

func orEmpty(list []string) []string { return append([]string{}, list...) }

type tenantRow struct {
	Name    string     `json:"name"`
	DSCP    uint8      `json:"dscp"`
	Quota   amountsRow `json:"quota"`
	Usage   amountsRow `json:"usage"`
	Version int64      `json:"version"`
}

var tenantView = view[*rpc.Tenant, tenantRow]{
	row: func(m *rpc.Tenant) tenantRow {
		t, _ := m.Model() // the server has checked it
		return tenantRow{Version: m.GetVersion(), Name: m.GetName(), DSCP: t.DSCP, Quota: newAmountsRow(m.GetQuota()), Usage: newAmountsRow(m.GetUsage())}
	},
	heads: append([]string{"NAME"}, each(resourceKeys(), strings.ToUpper)...),
	cells: func(r tenantRow) []string { return append([]string{r.Name}, usageCells(r.Usage, r.Quota)...) },
}

type networkRow struct {
	Name           string      `json:"name"`
	VNI            uint32      `json:"vni"`
	MTU            uint32      `json:"mtu"`
	Subnets        []subnetRow `json:"subnets"`
	SourceCheck    string      `json:"source_check"`
	BroadcastLimit uint32      `json:"broadcast_limit"`
	Bridge         string      `json:"bridge"`
	AutoPorts      bool        `json:"auto_ports"`
	DHCP           bool        `json:"dhcp"`
	DHCPRelay      []string    `json:"dhcp_relay"`
	SecurityGroups []string    `json:"security_groups"`
	Physical       physicalRow `json:"physical"`
	Version        int64       `json:"version"`
}

type physicalRow struct {
	Interface string   `json:"interface"` // empty if there is no segment
	Hosts     []string `json:"hosts"`
}

type subnetRow struct {
	CIDR    string   `json:"cidr"`
	Gateway string   `json:"gateway"`
	Pool    string   `json:"pool"` // empty for the whole subnet
	DNS     []string `json:"dns"`  // empty for the gateway
}

var networkView = view[*rpc.Network, networkRow]{
	row: func(m *rpc.Network) networkRow {
		return networkRow{
			Version:        m.GetVersion(),
			Name:           m.GetName(),
			VNI:            m.GetVni(),
			MTU:            m.GetMtu(),
			Subnets:        each(m.GetSubnets(), newSubnetRow),
			SourceCheck:    cmp.Or(m.GetSourceCheck(), string(model.SourceCheckEnforce)),
			BroadcastLimit: cmp.Or(m.GetBroadcastLimit(), model.DefaultBroadcastLimit),
			Bridge:         m.GetBridge(),
			AutoPorts:      m.AutoPorts == nil || m.GetAutoPorts(),
			DHCP:           m.Dhcp == nil || m.GetDhcp(),
			DHCPRelay:      orEmpty(m.GetDhcpRelay()),
			SecurityGroups: orEmpty(m.GetSecurityGroups()),
			Physical:       physicalRow{Interface: m.GetPhysical().GetInterface(), Hosts: orEmpty(m.GetPhysical().GetHosts())},
		}
	},
	heads: []string{"NAME", "VNI", "MTU", "SUBNETS", "SOURCE-CHECK", "BRIDGE"},
	cells: func(r networkRow) []string {
		cidrs := each(r.Subnets, func(s subnetRow) string { return s.CIDR })
		return []string{r.Name, fmt.Sprint(r.VNI), fmt.Sprint(r.MTU), strings.Join(cidrs, ","), r.SourceCheck, r.Bridge}
	},
}

func newSubnetRow(m *rpc.Subnet) subnetRow {
	r := subnetRow{CIDR: m.GetCidr(), Gateway: m.GetGateway(), Pool: m.GetPool(), DNS: orEmpty(m.GetDns())}
	if cidr, err := model.ParseCIDR(r.CIDR); err == nil && r.Gateway == "" {
		r.Gateway = cidr.Addr().Next().String()
	}
	return r
}

type portRow struct {
	Name             string      `json:"name"`
	MAC              string      `json:"mac"`
	IPs              []string    `json:"ips"`
	Host             string      `json:"host"`         // empty while the port runs nowhere
	SourceCheck      string      `json:"source_check"` // empty for the network's
	Automatic        bool        `json:"automatic"`
	SecurityGroups   []string    `json:"security_groups"` // empty for the network's
	AllowedAddresses []string    `json:"allowed_addresses"`
	PublicIPs        []string    `json:"public_ips"`
	RateLimit        rateRow     `json:"rate_limit"`
	Multicast        []string    `json:"multicast"`
	Numbers          []numberRow `json:"numbers"`
	Version          int64       `json:"version"`
}

type numberRow struct {
	HostID uint32 `json:"host_id"`
	Number uint32 `json:"number"`
	Since  int64  `json:"since"`
}

func newNumberRow(m *rpc.PortNumber) numberRow {
	return numberRow{HostID: m.GetHostId(), Number: m.GetNumber(), Since: m.GetSince()}
}

// A rateRow has rates as the file spells them; empty for no limit.
type rateRow struct {
	In  string `json:"in"`
	Out string `json:"out"`
}

var portView = view[*rpc.Port, portRow]{
	row: func(m *rpc.Port) portRow {
		return portRow{
			Version:          m.GetVersion(),
			Name:             m.GetName(),
			MAC:              m.GetMac(),
			IPs:              orEmpty(m.GetIps()),
			Host:             m.GetBinding().GetHost(),
			SourceCheck:      m.GetSourceCheck(),
			Automatic:        m.GetAutomatic(),
			SecurityGroups:   orEmpty(m.GetSecurityGroups()),
			AllowedAddresses: orEmpty(m.GetAllowedAddresses()),
			PublicIPs:        orEmpty(m.GetPublicIps()),
			RateLimit:        rateRow{In: m.GetRateLimit().GetIn(), Out: m.GetRateLimit().GetOut()},
			Multicast:        orEmpty(m.GetBinding().GetMulticast()),
			Numbers:          each(m.GetNumbers(), newNumberRow),
		}
	},
	heads: []string{"NAME", "MAC", "IPS", "HOST"},
	cells: func(r portRow) []string { return []string{r.Name, r.MAC, strings.Join(r.IPs, ","), r.Host} },
}

type hostRow struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	MTU     uint32 `json:"mtu"`
	Online  bool   `json:"online"`
	Version string `json:"version"`
	// Places has the switch port of each uplink, or nothing if none is known.
	Places []string `json:"places"`
	ID     uint32   `json:"id"`
}

var hostView = view[*rpc.Host, hostRow]{
	row: func(m *rpc.Host) hostRow {
		return hostRow{
			Name: m.GetName(), Address: m.GetAddress(), MTU: m.GetMtu(), Online: m.GetOnline(), Version: m.GetVersion(),
			Places: orEmpty(m.GetPlaces()), ID: m.GetId(),
		}
	},
	heads: []string{"NAME", "ADDRESS", "MTU", "STATE", "VERSION", "PLACE"},
	cells: func(r hostRow) []string {
		state := "offline"
		if r.Online {
			state = "online"
		}
		places := each(r.Places, func(place string) string { return cmp.Or(place, "?") })
		return []string{r.Name, r.Address, fmt.Sprint(r.MTU), state, r.Version, strings.Join(places, ",")}
	},
}
