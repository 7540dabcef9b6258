package outside

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A proxy entry has the kernel answer ARP or neighbour solicitations for an
// address. The netlink package can't mark one as weft's, hence the raw requests.
type proxy struct {
	address netip.Addr
	ifindex int
}

func (x proxy) String() string { return "the proxy entry for " + x.address.String() }
func (x proxy) add() error     { return x.request(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_REPLACE) }
func (x proxy) remove() error  { return x.request(unix.RTM_DELNEIGH, 0) }

func (x proxy) request(kind, flags int) error {
	req := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	req.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(x.address.AsSlice())), Index: uint32(x.ifindex), Flags: netlink.NTF_PROXY})
	req.AddData(nl.NewRtAttr(netlink.NDA_DST, x.address.AsSlice()))
	req.AddData(nl.NewRtAttr(netlink.NDA_PROTOCOL, nl.Uint8Attr(protocolWeft)))
	_, err := req.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (f *family) proxies() (own []proxy, err error) {
	req := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, unix.NLM_F_DUMP)
	req.AddData(&netlink.Ndmsg{Family: uint8(f.af), Flags: netlink.NTF_PROXY})
	messages, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if err != nil {
		return nil, err
	}
	for _, m := range messages {
		n, err := netlink.NeighDeserialize(m)
		if err != nil {
			return nil, err
		}
		attrs, _ := nl.ParseRouteAttrAsMap(m[unix.SizeofNdMsg:]) // they have just been parsed
		if protocol := attrs[netlink.NDA_PROTOCOL].Value; len(protocol) == 1 && protocol[0] == protocolWeft {
			own = append(own, proxy{toAddr(n.IP), n.LinkIndex})
		}
	}
	return own, nil
}

func (p *plan) syncProxies() error {
	have, err := whole(p.proxies)
	if err != nil {
		return fmt.Errorf("reading the host's proxy entries: %w", err)
	}
	var want []proxy
	for _, c := range p.claims() {
		want = append(want, c.proxy)
	}
	return converge(have, want)
}
