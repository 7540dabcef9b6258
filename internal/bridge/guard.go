package bridge

import (
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Linux hands the host's stack whatever a bridge's member sends to the MAC of
// LACP, and no setting of the bridge stops that. The guard is one rule:
//
//	table bridge weft { chain input { ether daddr 01:80:c2:00:00:02 ether type != 0x8809 drop } }
var guard = &nftables.Table{Family: nftables.TableFamilyBridge, Name: "weft"}

// Guard puts the rule in place, unless it is. It matters only for a member that
// the agent has yet to see.
func Guard() error {
	var conn nftables.Conn
	if table, _ := conn.ListTableOfFamily(guard.Name, guard.Family); table != nil {
		return nil
	}
	chain := conn.AddChain(&nftables.Chain{
		Table: conn.AddTable(guard), Name: "input",
		Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookInput, Priority: nftables.ChainPriorityFilter,
	})
	conn.AddRule(&nftables.Rule{Table: guard, Chain: chain, Exprs: []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 0, Len: 6},
		&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: []byte{0x01, 0x80, 0xc2, 0, 0, 2}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 12, Len: 2},
		&expr.Cmp{Register: 1, Op: expr.CmpOpNeq, Data: []byte{unix.ETH_P_SLOW >> 8, unix.ETH_P_SLOW & 0xff}},
		&expr.Verdict{Kind: expr.VerdictDrop},
	}})
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("adding the nftables table 'bridge weft': %w", err)
	}
	return nil
}

func removeGuard() error {
	var conn nftables.Conn
	if table, _ := conn.ListTableOfFamily(guard.Name, guard.Family); table == nil {
		return nil
	}
	conn.DelTable(guard)
	if err := conn.Flush(); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}
