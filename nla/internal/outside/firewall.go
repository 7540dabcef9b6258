package outside

import (
	"errors"
	"fmt"
	"net"
	"os/exec"
	"reflect"
	"slices"
	"strings"

	"github.com/coreos/go-iptables/iptables"
	"github.com/google/nftables"
)

// A hook is a built-in chain, from which weft jumps to one of its own.
type hook struct{ table, builtin string }

func (h hook) chain() string { return "WEFT-" + h.builtin }

var (
	input       = hook{"filter", "INPUT"}
	postrouting = hook{"nat", "POSTROUTING"}
	forward     = hook{"filter", "FORWARD"}
	prerouting  = hook{"raw", "PREROUTING"}
	output      = hook{"filter", "OUTPUT"}
	// hooks are in the order of writing: nothing is let through before it would be translated.
	hooks = []hook{input, postrouting, forward, prerouting, output}
)

// natPorts lie above those of the host's services.
const natPorts = "32768-65535"

var portProtocols = []string{"tcp", "udp"}

// chains returns the rules, as iptables prints them. None names a single exit.
func (p *plan) chains() map[hook][]string {
	all := map[hook][]string{}
	if len(p.exits) == 0 {
		return all
	}
	add := func(h hook, format string, args ...any) { all[h] = append(all[h], fmt.Sprintf(format, args...)) }

	add(input, "-i %s -j DROP", device)
	add(output, "-o %s %s -j DROP", device, p.redirect) // a hairpin would cause them
	if p.nat {
		// On a device without an address, such as weft-out, MASQUERADE would take any of the host's.
		for _, s := range p.subnets {
			if !s.usualSource.IsValid() {
				continue
			}
			withPorts := net.JoinHostPort(s.usualSource.String(), natPorts)
			for _, protocol := range portProtocols {
				add(postrouting, "-s %s -d %s -p %s -j SNAT --to-source %s --random-fully", p.transit, s.CIDR, protocol, withPorts)
			}
			add(postrouting, "-s %s -d %s -j SNAT --to-source %s --random-fully", p.transit, s.CIDR, s.usualSource)
		}
		for _, protocol := range portProtocols {
			add(postrouting, "-s %s -p %s -j MASQUERADE --to-ports %s --random-fully", p.transit, protocol, natPorts)
		}
		add(postrouting, "-s %s -j MASQUERADE --random-fully", p.transit)
		add(forward, "-s %s ! -i %s -j DROP", p.transit, device)
		add(forward, "-d %s ! -o %s -j DROP", p.transit, device)
		add(forward, "-s %s -m conntrack --ctstate INVALID,UNTRACKED -j DROP", p.transit)
		add(forward, "-d %s -m conntrack ! --ctstate RELATED,ESTABLISHED -j DROP", p.transit)
	}
	add(forward, "-i %s -j ACCEPT", device)
	add(forward, "-o %s -j ACCEPT", device)

	// Strangers must not fill conntrack through a public address. What goes to
	// the host's own address is tracked, for it may answer a masqueraded guest.
	const untrack = "-m addrtype ! --dst-type LOCAL -j CT --notrack"
	for _, s := range p.subnets {
		if !s.home {
			continue
		}
		add(prerouting, "-s %s -i %s %s", s.CIDR, device, untrack)
		if s.pool.Interface != "" {
			add(prerouting, "-d %s -i %s %s", s.CIDR, s.pool.Interface, untrack)
		} else {
			add(prerouting, "-d %s ! -i %s %s", s.CIDR, device, untrack)
		}
	}
	return all
}

// A firewall keeps weft's chains in one family's iptables.
type firewall struct {
	*family
	tool *iptables.IPTables
	// written has the rules as of the last sync, if that succeeded.
	written map[hook][]string
	// printed has the listings of the chains that this process wrote, for an iptables that words them otherwise.
	printed map[hook]listing
}

type listing struct{ wanted, printed []string }

// sync runs iptables only if want is news, or if somebody has changed the host's firewall.
func (f *firewall) sync(want map[hook][]string, reloaded bool) (changed bool, err error) {
	if reflect.DeepEqual(want, f.written) && (!reloaded || len(want) == 0) {
		return false, nil
	}
	f.written = nil
	for _, h := range hooks {
		var did bool
		if rules := want[h]; rules != nil {
			did, err = f.write(h, rules)
		} else if f.mayHave(h) {
			did, err = f.remove(h)
		}
		changed = changed || did
		switch {
		case errors.Is(err, exec.ErrNotFound) && len(want) == 0:
		case errors.Is(err, exec.ErrNotFound):
			return changed, fmt.Errorf("NAT and public addresses need iptables: %w: install it", err)
		case err != nil:
			return changed, fmt.Errorf("%s: check that iptables works on this host", strings.Join(strings.Fields(err.Error()), " "))
		}
	}
	f.written = want
	return changed, nil
}

func (f *firewall) open() (err error) {
	const lockSeconds = 5
	if f.tool == nil {
		f.tool, err = iptables.New(iptables.IPFamily(f.iptables), iptables.Timeout(lockSeconds))
	}
	return err
}

// write gives a chain its new rules before it takes the old ones, so that no packet meets neither.
func (f *firewall) write(h hook, rules []string) (changed bool, err error) {
	if err := f.open(); err != nil {
		return false, err
	}
	have, err := f.list(h)
	if err != nil {
		// Each version of iptables has other words for a missing chain.
		if errNew := f.tool.NewChain(h.table, h.chain()); errNew != nil {
			return false, errNew
		}
	}
	if !slices.Equal(have, rules) && !reflect.DeepEqual(f.printed[h], listing{rules, have}) {
		changed = true
		for _, r := range rules {
			if err := f.tool.Append(h.table, h.chain(), strings.Fields(r)...); err != nil {
				return true, errors.Join(err, f.trim(h, len(have)))
			}
		}
		for range have {
			if err := f.tool.DeleteById(h.table, h.chain(), 1); err != nil {
				return true, err
			}
		}
		if err := f.remember(h, rules); err != nil {
			return true, err
		}
	}
	if jumps, err := f.tool.Exists(h.table, h.builtin, "-j", h.chain()); jumps || err != nil {
		return changed, err
	}
	return true, f.tool.Insert(h.table, h.builtin, 1, "-j", h.chain())
}

// trim takes back half a write, or a rule that this kernel refuses would grow the chain with each try.
func (f *firewall) trim(h hook, length int) error {
	have, err := f.list(h)
	for n := len(have); n > length && err == nil; n-- {
		err = f.tool.DeleteById(h.table, h.chain(), n)
	}
	return err
}

func (f *firewall) remember(h hook, rules []string) error {
	printed, err := f.list(h)
	if err == nil && len(printed) == len(rules) { // or else somebody has interfered
		if f.printed == nil {
			f.printed = map[hook]listing{}
		}
		f.printed[h] = listing{rules, printed}
	}
	return err
}

func (f *firewall) list(h hook) (rules []string, err error) {
	lines, err := f.tool.List(h.table, h.chain())
	for _, line := range lines {
		if rule, ok := strings.CutPrefix(line, "-A "+h.chain()+" "); ok {
			rules = append(rules, rule)
		}
	}
	return rules, err
}

// mayHave asks the kernel, so that a host without weft's chains needs no iptables, and loads none of its modules.
func (f *firewall) mayHave(h hook) bool {
	var conn nftables.Conn
	chain, _ := conn.ListChain(&nftables.Table{Family: f.nft, Name: h.table}, h.chain())
	return chain != nil || slices.Contains(f.legacy(), h.table)
}

func (f *firewall) remove(h hook) (changed bool, err error) {
	if err := f.open(); err != nil {
		return false, err
	}
	if exists, err := f.tool.ChainExists(h.table, h.chain()); !exists {
		return false, err
	}
	// A saved firewall that was added to the running one has left a second jump.
	for err == nil {
		err = f.tool.Delete(h.table, h.builtin, "-j", h.chain())
	}
	return true, f.tool.ClearAndDeleteChain(h.table, h.chain())
}
