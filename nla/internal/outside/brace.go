package outside

import (
	"encoding/binary"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A brace bridges the moment between a flush of the host's firewall and its
// repair. It is a table that belongs to the agent's socket, so no flush removes
// it, and it goes when the agent does:
//
//	table ip weft {
//		flags owner
//		chain input { iifname "weft-out" drop }
//		chain nat { type nat hook postrouting; ct state != 0 }
//		chain untranslated { hook postrouting priority srcnat + 1; ip saddr 247.0.0.0/8 drop }
//	}
//
// The kernel translates only while some chain needs NAT and some rule needs
// conntrack. Without them, the host would answer the next segment of each open
// connection with a reset.
type brace struct {
	conn        *nftables.Conn
	wanted, nat bool
}

// hold tries once for each change of plan.
func (b *brace) hold(p *plan) (err error) {
	wanted := len(p.exits) > 0
	if wanted == b.wanted && p.nat == b.nat {
		return nil
	}
	b.release()
	if b.wanted, b.nat = wanted, p.nat; !wanted {
		return nil
	}
	table := &nftables.Table{Family: p.nft, Name: "weft"}
	if b.conn, err = ownTable(table); err != nil {
		return fmt.Errorf("adding the nftables table weft: %w", err)
	}
	chain := func(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority nftables.ChainPriority, rule ...expr.Any) {
		c := b.conn.AddChain(&nftables.Chain{Table: table, Name: name, Type: kind, Hooknum: hook, Priority: &priority})
		b.conn.AddRule(&nftables.Rule{Table: table, Chain: c, Exprs: rule})
	}
	drop := &expr.Verdict{Kind: expr.VerdictDrop}
	chain("input", nftables.ChainTypeFilter, nftables.ChainHookInput, *nftables.ChainPriorityFilter,
		&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1},
		&expr.Cmp{Register: 1, Data: []byte(device + "\x00")},
		drop)
	if p.nat {
		prefix := p.transit.Addr().AsSlice()[:p.transit.Bits()/8]
		chain("nat", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, *nftables.ChainPriorityNATSource,
			&expr.Ct{Key: expr.CtKeySTATE, Register: 1},
			&expr.Cmp{Register: 1, Op: expr.CmpOpNeq, Data: make([]byte, 4)})
		chain("untranslated", nftables.ChainTypeFilter, nftables.ChainHookPostrouting, *nftables.ChainPriorityNATSource+1,
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: p.sourceOffset, Len: uint32(len(prefix))},
			&expr.Cmp{Register: 1, Data: prefix},
			drop)
	}
	return b.conn.Flush()
}

func (b *brace) release() {
	if b.conn != nil {
		_ = b.conn.CloseLasting()
	}
	*b = brace{}
}

// ownTable makes a table that only the returned connection can change. The
// nftables package can't set a table's flags.
func ownTable(t *nftables.Table) (*nftables.Conn, error) {
	const flagOwner = 2 // NFT_TABLE_F_OWNER
	attrs, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(t.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, flagOwner)},
	})
	if err != nil {
		return nil, err
	}
	message := func(kind netlink.HeaderType, flags netlink.HeaderFlags, data ...byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data}
	}
	return nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		_, err := c.SendMessages([]netlink.Message{
			message(unix.NFNL_MSG_BATCH_BEGIN, 0, 0, 0, 0, unix.NFNL_SUBSYS_NFTABLES),
			message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, netlink.Create|netlink.Acknowledge, append([]byte{byte(t.Family), 0, 0, 0}, attrs...)...),
			message(unix.NFNL_MSG_BATCH_END, 0, 0, 0, 0, unix.NFNL_SUBSYS_NFTABLES),
		})
		if err == nil {
			_, err = c.Receive()
		}
		if err != nil {
			c.Close()
		}
		return err
	}))
}
