package dhcp

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"
	"github.com/insomniacslk/dhcp/rfc1035label"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// What precedes the options in each.
const (
	messageLen = 4
	relayLen   = 34
	iaLen      = 12
	iaTALen    = 4
	iaAddrLen  = 24
)

// With these, a reply fits into IPv6's least MTU.
const (
	maxDUID    = 130
	maxIAs     = 4
	maxIAAddrs = 6
)

// fqdnUpdates says that the server sees to the name, whatever the client wanted (RFC 4704, 4.1).
const fqdnUpdates = 0b011

// serverID is the same on every host, so that a lease outlasts a migration.
var serverID = &dhcpv6.DUIDLL{HWType: iana.HWTypeEthernet, LinkLayerAddr: model.GatewayMAC[:]}

// options6 splits the options that follow a header, and looks into none. The
// library would expand nested options and compressed names, at any cost.
func options6(b []byte, headerLen int) (o dhcpv6.Options, ok bool) {
	ok = len(b) >= headerLen && o.FromBytesWithParser(b[headerLen:], func(code dhcpv6.OptionCode, data []byte) (dhcpv6.Option, error) {
		return &dhcpv6.OptionGeneric{OptionCode: code, OptionData: data}, nil
	}) == nil
	return o, ok
}

func valueOf(o dhcpv6.Options, code dhcpv6.OptionCode) []byte {
	if option := o.GetOne(code); option != nil {
		return option.ToBytes()
	}
	return nil
}

func (x exchange) handle6() Result {
	if len(x.Data) < messageLen {
		return Result{}
	}
	switch kind := dhcpv6.MessageType(x.Data[0]); {
	case kind == dhcpv6.MessageTypeRelayReply:
		return x.return6()
	case kind == dhcpv6.MessageTypeRelayForward || !x.fromClient() || x.packet.Src.IsUnspecified():
	case x.relays():
		return x.relay6()
	case x.packet.SrcMAC() == x.port.MAC:
		return x.serve6(kind)
	}
	return Result{}
}

// serve6 follows RFC 8415, 18.3.
func (x exchange) serve6(kind dhcpv6.MessageType) Result {
	asked, ok := options6(x.Data, messageLen)
	subnet, managed := x.home()
	if !ok || !managed || !forUs(kind, asked) {
		return Result{}
	}
	ias, ok := associations(asked)
	if !ok {
		return Result{}
	}
	r := &dhcpv6.Message{MessageType: dhcpv6.MessageTypeReply, TransactionID: dhcpv6.TransactionID(x.Data[1:])}
	r.AddOption(dhcpv6.OptServerID(serverID))
	if id := asked.GetOne(dhcpv6.OptionClientID); id != nil {
		r.AddOption(id)
	}
	switch kind {
	case dhcpv6.MessageTypeSolicit:
		if asked.GetOne(dhcpv6.OptionRapidCommit) != nil {
			r.AddOption(&dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionRapidCommit})
		} else {
			r.MessageType = dhcpv6.MessageTypeAdvertise
			r.AddOption(dhcpv6.OptPreference(255)) // the client need not wait for others
		}
		fallthrough
	case dhcpv6.MessageTypeRequest, dhcpv6.MessageTypeRenew, dhcpv6.MessageTypeRebind:
		x.lease6(r, ias, kind == dhcpv6.MessageTypeRenew || kind == dhcpv6.MessageTypeRebind)
		r.AddOption(&dhcpv6.OptFQDN{Flags: fqdnUpdates, DomainName: &rfc1035label.Labels{Labels: []string{gateway.Domain(x.port.Name)}}})
		x.configure6(r, subnet)
	case dhcpv6.MessageTypeInformationRequest:
		if len(ias) > 0 {
			return Result{}
		}
		r.AddOption(dhcpv6.OptInformationRefreshTime(gateway.Refresh))
		x.configure6(r, subnet)
	case dhcpv6.MessageTypeConfirm:
		var held []netip.Addr
		for _, ia := range ias {
			held = append(held, ia.addrs...)
		}
		switch {
		case len(held) == 0:
			return Result{}
		case len(x.foreign(held)) > 0:
			r.AddOption(status(iana.StatusNotOnLink))
		default:
			r.AddOption(status(iana.StatusSuccess))
		}
	default:
		r.AddOption(status(iana.StatusSuccess))
	}
	return Result{Reply: toClient6(x.packet.SrcMAC(), x.packet.Src, r.ToBytes()), Declined: kind == dhcpv6.MessageTypeDecline}
}

// forUs checks a message's type against its identifiers (RFC 8415, 16).
func forUs(kind dhcpv6.MessageType, o dhcpv6.Options) bool {
	client, server := valueOf(o, dhcpv6.OptionClientID), valueOf(o, dhcpv6.OptionServerID)
	anyServer, thisServer := len(server) == 0, bytes.Equal(server, serverID.ToBytes())
	if len(client) > maxDUID {
		return false
	}
	switch kind {
	case dhcpv6.MessageTypeSolicit, dhcpv6.MessageTypeConfirm, dhcpv6.MessageTypeRebind:
		return len(client) > 0 && anyServer
	case dhcpv6.MessageTypeRequest, dhcpv6.MessageTypeRenew, dhcpv6.MessageTypeRelease, dhcpv6.MessageTypeDecline:
		return len(client) > 0 && thisServer
	default:
		return kind == dhcpv6.MessageTypeInformationRequest && (anyServer || thisServer)
	}
}

// An association is a client's IA option.
type association struct {
	code  dhcpv6.OptionCode
	id    [4]byte
	addrs []netip.Addr
}

func associations(o dhcpv6.Options) (ias []association, ok bool) {
	for _, option := range o {
		code, b, headerLen := option.Code(), option.ToBytes(), iaLen
		if code == dhcpv6.OptionIATA {
			headerLen = iaTALen
		} else if code != dhcpv6.OptionIANA && code != dhcpv6.OptionIAPD {
			continue
		}
		inner, ok := options6(b, headerLen)
		if !ok {
			return nil, false
		}
		ia := association{code: code, id: [4]byte(b)}
		for _, a := range inner.Get(dhcpv6.OptionIAAddr) {
			if len(a.ToBytes()) < iaAddrLen {
				return nil, false
			}
			ia.addrs = append(ia.addrs, netip.AddrFrom16([16]byte(a.ToBytes())))
		}
		ias = append(ias, ia)
	}
	return ias[:min(len(ias), maxIAs)], true
}

// lease6 gives all of the port's addresses to the first association that can take them.
func (x exchange) lease6(r *dhcpv6.Message, ias []association, renewal bool) {
	own, revocable := x.sameFamily(x.port.IPs), maxIAAddrs
	for _, ia := range ias {
		switch ia.code {
		case dhcpv6.OptionIAPD:
			r.AddOption(&dhcpv6.OptIAPD{IaId: ia.id, Options: dhcpv6.PDOptions{Options: dhcpv6.Options{status(iana.StatusNoPrefixAvail)}}})
		case dhcpv6.OptionIATA:
			r.AddOption(&dhcpv6.OptIATA{IaId: ia.id, Options: dhcpv6.IdentityOptions{Options: dhcpv6.Options{status(iana.StatusNoAddrsAvail)}}})
		default:
			na := &dhcpv6.OptIANA{IaId: ia.id, T1: gateway.Refresh, T2: rebind}
			for _, a := range own[:min(len(own), maxIAAddrs)] {
				na.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: a.AsSlice(), PreferredLifetime: gateway.Lease, ValidLifetime: gateway.Lease})
			}
			for _, a := range x.foreign(ia.addrs) {
				if renewal && revocable > 0 {
					revocable--
					na.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: a.AsSlice()})
				}
			}
			if len(na.Options.Options) == 0 {
				na.Options.Add(status(iana.StatusNoAddrsAvail))
			}
			r.AddOption(na)
			own = nil
		}
	}
}

func (x exchange) foreign(addrs []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return slices.Contains(x.port.IPs, a) })
}

func (x exchange) configure6(r *dhcpv6.Message, subnet model.Subnet) {
	if servers := x.network.Resolvers(subnet); len(servers) > 0 {
		r.AddOption(dhcpv6.OptDNS(ipsOf(servers)...))
	}
	r.AddOption(dhcpv6.OptDomainSearchList(&rfc1035label.Labels{Labels: x.network.Search()}))
}

func status(code iana.StatusCode) dhcpv6.Option { return &dhcpv6.OptStatusCode{StatusCode: code} }

func toClient6(to encap.MAC, dst netip.Addr, message []byte) []byte {
	return wire.FromGateway(to, gateway.LinkLocal, dst).UDP(wire.Datagram{SrcPort: dhcpv6.DefaultServerPort, DstPort: dhcpv6.DefaultClientPort, Data: message})
}
