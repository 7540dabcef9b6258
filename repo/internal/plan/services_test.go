package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/internal/conffile"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// file reads the keys of tenant t, and after a | those of the public pools. A leading ! prunes.
func file(text string) *rpc.ApplyRequest {
	text, prune := strings.CutPrefix(text, "!")
	tenant, pools, _ := strings.Cut(text, "|")
	in := conffile.Parse("", strings.NewReader(fmt.Sprintf("{tenants: {t: {%s}}, public-pools: {%s}}", tenant, pools)))
	if in.Config.GetTenants() == nil {
		panic(in.Faults(nil))
	}
	return &rpc.ApplyRequest{Config: in.Config, Prune: prune}
}

func appliedFiles(t *testing.T, texts []string) *state.State {
	s := edited(t, &state.State{}, state.PutHost(model.Host{Name: "h1", Address: netip.MustParseAddr("203.0.113.3")}))
	for _, text := range texts {
		s = applied(t, s, file(text))
	}
	return s
}

func ports(text string) string {
	return "networks: {a: {subnets: [10.0.1.0/24, 'fd00::/64'], ports: {" + text + "}}}"
}

func repeated(n int, format string) string {
	var items []string
	for i := range n {
		items = append(items, fmt.Sprintf(format, i+1))
	}
	return strings.Join(items, ", ")
}

const (
	dmz      = "|dmz: {subnets: [203.0.113.0/29, '2001:db8::/64']}"
	two      = "networks: {a: {subnets: 10.0.1.0/24}, b: {subnets: 10.0.2.0/24}}"
	routed   = two + ", routers: {r: {networks: [a, b], routes: {to: 10.9.0.0/16, via: 10.0.2.5}}}"
	physical = "networks: {a: {physical: {interface: eth1, hosts: [h1, h2]}}}"
)

func TestPublicAndSharedAddresses(t *testing.T) {
	for name, tt := range map[string]struct {
		files []string
		want  string // each port's IPv4 address, and its public ones
	}{
		"one of each family":     {[]string{ports("p: {public-ips: dmz}") + dmz}, "10.0.1.2 [203.0.113.1 2001:db8::1]"},
		"explicit ones win":      {[]string{ports("p: {public-ips: dmz}, q: {public-ips: 203.0.113.1}") + dmz}, "10.0.1.2 [203.0.113.2 2001:db8::1] 10.0.1.3 [203.0.113.1]"},
		"a pool's name keeps":    {[]string{ports("p: {public-ips: 203.0.113.5}") + dmz, ports("p: {public-ips: dmz}")}, "10.0.1.2 [203.0.113.5 2001:db8::1]"},
		"left out is given up":   {[]string{ports("p: {public-ips: dmz}") + dmz, ports("p: , q: {public-ips: dmz}")}, "10.0.1.2 [] 10.0.1.3 [203.0.113.1 2001:db8::1]"},
		"not the first, or h1's": {[]string{ports("p: {ips: [10.0.1.8, 10.0.1.9], public-ips: [x, x]}") + "|x: {subnets: 203.0.113.0/24, interface: eth2}"}, "10.0.1.8 [203.0.113.2 203.0.113.4]"},
		"not the gateway":        {[]string{ports("p: {public-ips: x}") + "|x: {subnets: {cidr: 192.0.2.0/31, gateway: 192.0.2.0}}"}, "10.0.1.2 [192.0.2.1]"},
		"single addresses":       {[]string{ports("p: {public-ips: x}") + "|x: {subnets: [192.0.2.7/32, '2001:db8::7/128']}"}, "10.0.1.2 [192.0.2.7 2001:db8::7]"},
		"a pool moves":           {[]string{ports("p: {public-ips: dmz}") + dmz, ports("p: {public-ips: dmz}") + "|dmz: {subnets: 192.0.2.0/24}"}, "10.0.1.2 [192.0.2.1]"},
		"shared ones are skipped": {
			[]string{ports("p: , q: {allowed-addresses: [10.0.1.2, 10.0.1.5]}, r: {allowed-addresses: 10.0.1.2}"), ports("q: , s: , t: ")},
			"10.0.1.3 [] 10.0.1.4 [] 10.0.1.6 [] 10.0.1.5 [] 10.0.1.7 []",
		},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			for p := range appliedFiles(t, tt.files).Ports("") {
				got = append(got, fmt.Sprint(p.IPs[0], p.PublicIPs))
			}
			if strings.Join(got, " ") != tt.want {
				t.Errorf("got %v, want %s", got, tt.want)
			}
		})
	}
}

func TestEachMistakeMakesOneFault(t *testing.T) {
	network := func(keys string) string { return "networks: {a: {subnets: 10.0.1.0/24, " + keys + "}}" }
	route := func(routes string) string { return two + ", routers: {r: {networks: a, routes: [" + routes + "]}}" }
	rule := func(rules string) string { return "security-groups: {g: {ingress: [" + rules + "]}}" }
	// The last file is refused, with one fault that starts so.
	for want, files := range map[string][]string{
		`t dscp: "af99"`: {"dscp: af99"},

		"t/a dhcp-relay: a network without subnets":      {"networks: {a: {dhcp-relay: 10.0.0.1}}"},
		"t/a dhcp-relay: nothing is relayed":             {network("dhcp: no, dhcp-relay: 10.0.1.5")},
		"t/a dhcp-relay: 5 are too many":                 {network("dhcp-relay: [" + repeated(5, "10.0.2.%d") + "]")},
		"t/a dhcp-relay[0]: fd00::5 has no subnet":       {network("dhcp-relay: 'fd00::5'")},
		"t/a dhcp-relay[0]: 224.0.0.1 cannot be routed":  {network("dhcp-relay: 224.0.0.1")},
		"t/a subnets[0].dns[0]: fd00::53 cannot serve":   {"networks: {a: {subnets: {cidr: 10.0.1.0/24, dns: 'fd00::53'}}}"},
		"t/a subnets[0].dns[0]: 127.0.0.1 is no other":   {"networks: {a: {subnets: {cidr: 10.0.1.0/24, dns: 127.0.0.1}}}"},
		"t/a physical: it has no hosts":                  {network("physical: {interface: eth1}")},
		"t/a physical: it has no interface":              {network("physical: {hosts: h1}")},
		"t/a physical.hosts[1]: h1 is listed twice":      {network("physical: {interface: eth1, hosts: [h1, H1]}")},
		"t/b physical.hosts[1]: eth1 of host h2 serves":  {physical, "networks: {b: {physical: {interface: eth1, hosts: [h3, h2]}}}"},
		"t/n257 physical.hosts[0]: host h1 joins 256":    {"networks: {" + repeated(257, "n%d: {physical: {interface: eth1.%[1]d, hosts: h1}}") + "}"},
		"t/a/p mac: 02:77:65:66:74:01 is the MAC of":     {ports("p: {mac: 027765667401}")},
		`t/a/p rate-limit.in: rate "1kbit" is out of`:    {ports("p: {rate-limit: {in: 1kbit}}")},
		"t/a/p allowed-addresses[0]: 10.0.1.1 is the ga": {ports("p: {allowed-addresses: 10.0.1.1}")},
		"t/a/p allowed-addresses[0]: 10.0.2.1 is outsid": {ports("p: {allowed-addresses: 10.0.2.1}")},
		"t/a/p allowed-addresses[0]: 10.0.1.2 is one of": {ports("q: "), ports("p: {allowed-addresses: 10.0.1.2}")},
		"t/a/q ips[0]: 10.0.1.9 is an allowed address":   {ports("p: {allowed-addresses: 10.0.1.9}"), ports("q: {ips: 10.0.1.9}")},
		"t/a subnets: these subnets and gateways leave":  {network("ports: {p: {allowed-addresses: 10.0.1.200}}"), "networks: {a: {subnets: 10.0.1.0/25}}"},

		"t/a/p public-ips[0]: 192.0.2.1 is in no public pool":     {ports("p: {public-ips: 192.0.2.1}") + dmz},
		`t/a/p public-ips[0]: public pool "x" does not exist`:     {ports("p: {public-ips: x}")},
		"t/a/p public-ips[0]: 203.0.113.7 is the broadcast":       {ports("p: {public-ips: 203.0.113.7}") + dmz},
		"t/a/p public-ips[0]: 203.0.113.3 belongs to host h1":     {ports("p: {public-ips: 203.0.113.3}") + dmz},
		"t/a/p public-ips[1]: 203.0.113.2 has no address of":      {ports("p: {public-ips: [203.0.113.1, 203.0.113.2]}") + dmz},
		"t/a/p public-ips[1]: 203.0.113.1 is listed twice":        {ports("p: {public-ips: [203.0.113.1, 203.0.113.1]}") + dmz},
		"t/a/q public-ips[0]: 203.0.113.1 belongs to port t/a/p":  {ports("p: {public-ips: dmz}") + dmz, ports("q: {public-ips: 203.0.113.1}")},
		"t/a/q public-ips[0]: no IPv4 address is free":            {ports("p: {public-ips: x}, q: {public-ips: x}") + "|x: {subnets: 192.0.2.1/32}"},
		"t/a/p public-ips[0]: public pool x has no subnet of":     {network("ports: {p: {public-ips: x}}") + "|x: {subnets: '2001:db8::/64'}"},
		`public-pool x subnets[0].cidr: "192.0.2.0/99"`:           {ports("p: {public-ips: x}, q: {public-ips: 192.0.2.1}") + "|x: {subnets: 192.0.2.0/99}"},
		"public-pool x subnets[0].gateway: 10.0.0.1 is outside":   {"|x: {subnets: {cidr: 192.0.2.0/24, gateway: 10.0.0.1}}"},
		"public-pool x subnets[0]: 203.0.0.0/16 overlaps 203.0.1": {dmz, "|x: {subnets: 203.0.0.0/16}"},
		"public-pool dmz subnets: these subnets and gateways":     {ports("p: {public-ips: dmz}") + dmz, "|dmz: {subnets: 203.0.113.0/24}"},
		"the cluster would have 257 public pools":                 {"|" + repeated(257, "p%d: ")},

		`router t/r networks[0]: network "t/x" does not exist`:      {"routers: {r: {networks: x, routes: {to: 10.9.0.0/16, via: 10.0.2.5}}}"},
		`router t/r networks[0]: "u/a" is not of tenant t`:          {"routers: {r: {networks: u/a}}"},
		`router t/r networks[0]: network "t/a" would be pruned`:     {two, "!routers: {r: {networks: a}}"},
		"router t/r networks[0]: network t/a has no subnets":        {"networks: {a: }, routers: {r: {networks: a}}"},
		"router t/r networks[1]: t/a is listed twice":               {two + ", routers: {r: {networks: [a, a]}}"},
		"router t/r networks[1]: 10.0.0.0/8 of network t/c overlap": {two, "networks: {c: {subnets: 10.0.0.0/8}}, routers: {r: {networks: [a, c]}}"},
		"router t/s networks[0]: network t/a is on router t/r":      {routed, "routers: {s: {networks: a}}"},
		"router t/s networks[0]: network t/b is on router t/r":      {two + ", routers: {r: {networks: b}, s: {networks: b}}"},
		"router t/r nat-limit: 65537 is too high":                   {"routers: {r: {nat-limit: 65537}}"},
		"router t/r routes[0].via: the next hop 10.0.2.5 is in non": {route("{to: 0.0.0.0/0, via: 10.0.2.5}")},
		"router t/r routes[0].via: the next hop 10.0.1.1 is the ga": {route("{to: 0.0.0.0/0, via: 10.0.1.1}")},
		"router t/r routes[0].via: 10.0.1.5 cannot lead to ::/0":    {route("{to: '::/0', via: 10.0.1.5}")},
		"router t/r routes[0].to: the route to 10.0.1.9/32 lies in": {route("{to: 10.0.1.9, via: 10.0.1.5}")},
		"router t/r routes[1].to: 0.0.0.0/0 has a route already":    {route(repeated(2, "{to: 0.0.0.0/0, via: 10.0.1.1%d}"))},
		"router t/r routes: 1025 are too many":                      {route(repeated(1025, "{to: 'fd01::%x', via: 10.0.1.5}"))},
		"t/a subnets: on router t/r, 10.0.2.0/24 of network t/b":    {routed, "networks: {a: {subnets: 10.0.0.0/16}}"},
		"t/a subnets: on router t/r, network t/a has no subnets":    {routed, "networks: {a: }"},
		"t/b subnets: on router t/r, the next hop 10.0.2.5":         {routed, "networks: {a: {subnets: 10.0.3.0/24}, b: {subnets: 10.0.4.0/24}}"},

		`t/a security-groups[0]: security group "t/g" does not exist`:      {network("security-groups: g")},
		`t/a/p security-groups[0]: security group "t/g" would be pruned`:   {rule(""), "!" + ports("p: {security-groups: g}")},
		`security-group t/g ingress[0].from-group[1]: security group "t/h`: {rule("{from-group: [g, h]}")},
		"security-group t/g ingress[0].dst-ports: protocol any has no":     {rule("{dst-ports: 22}")},
		`security-group t/g ingress[0].protocol: "tpc"`:                    {rule("{protocol: tpc, dst-ports: 22}")},
		"security-group t/g: 16385 rules are too many":                     {rule(strings.Repeat("{},", model.MaxRules+1))},
		"security-group t/g: its rules pair prefixes or groups with":       {rule("{protocol: udp, dst-ports: [" + repeated(501, "%d") + "], from: [" + repeated(500, "'fd00::%x'") + "]}")},
		"security-group t/g: its rules take":                               {rule("{from: [" + repeated(40_000, "'fd00:1111:1111:1111:1111:1111:1111:%x'") + "]}")},
		"t: would have 4097 security groups":                               {rule(""), "security-groups: {" + repeated(model.MaxTenantGroups, "g%d: ") + "}"},
	} {
		last := len(files) - 1
		_, err := Make(appliedFiles(t, files[:last]), file(files[last]))
		if faults, _ := errors.AsType[model.Faults](err); len(faults) != 1 || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got:\n%v\nwant %q", err, want)
		}
	}
}

// trade draws from so little that networks change routers and segments, and ports addresses and groups.
var trade = rapid.Custom(func(t *rapid.T) *rpc.ApplyRequest {
	one := func(what string, choices ...string) string { return rapid.SampledFrom(choices).Draw(t, what) }
	order := rapid.Permutation([]int{2, 3, 4})
	ips, public, devices := order.Draw(t, "ips"), order.Draw(t, "public"), order.Draw(t, "devices")
	group, pool := one("group", "g", "h"), one("pool", "192.0.2", "198.51.100")
	var networks, own []string
	for i, port := range []string{"p", "q"} {
		own = append(own, fmt.Sprintf("%s: {ips: 10.0.0.%d, allowed-addresses: [%s], public-ips: [%s], security-groups: [%s]}", port, ips[i],
			one("shared", "", fmt.Sprint("10.0.0.", ips[2])), one("wish", "", "x", fmt.Sprint(pool, ".", public[i])), one("own", "", group)))
	}
	members := map[string][]string{}
	for i, name := range []string{"a", "b", "c"}[:rapid.IntRange(2, 3).Draw(t, "networks")] {
		networks = append(networks, fmt.Sprintf("%s: {subnets: 10.0.%d.0/24, security-groups: [%s], physical: {interface: eth%d, hosts: h1}, ports: {%s}}",
			name, i, one("default", "", group), devices[i], strings.Join(own, ", ")))
		router := one("router", "r", "s", "")
		members[router], own = append(members[router], name), nil
	}
	routers := fmt.Sprintf("r: {networks: [%s]}", strings.Join(members["r"], ", "))
	if members["s"] != nil {
		routers += fmt.Sprintf(", s: {networks: [%s]}", strings.Join(members["s"], ", "))
	}
	return file(fmt.Sprintf("%snetworks: {%s}, routers: {%s}, security-groups: {%s: {ingress: {from-group: %[4]s}}}|x: {subnets: %s.0/24}",
		one("prune", "!", ""), strings.Join(networks, ", "), routers, group, pool))
})

func TestEveryPrefixOfATradeIsSafe(t *testing.T) {
	guarded := func(s *state.State, name model.PortName) bool {
		port, _ := s.Port(name)
		n, _ := s.Network(name.Network())
		return len(port.GroupsIn(n)) > 0
	}
	rapid.Check(t, func(t *rapid.T) {
		s := &state.State{}
		for _, req := range rapid.SliceOfN(trade, 2, 4).Draw(t, "requests") {
			p, err := Make(s, req)
			if err != nil && s.PortCount() == 0 {
				t.Fatal(err)
			}
			before, after := s, edited(t, s, p.Edits...)
			for _, e := range p.Edits {
				s = edited(t, s, e)
				checkSafe(t, s)
				checkReferences(t, s)
				for port := range s.Ports("") {
					if guarded(before, port.Name) && guarded(after, port.Name) && !guarded(s, port.Name) {
						t.Fatalf("%s is open after %v", port.Name, e.Key)
					}
				}
				if again, err := Make(applied(t, s, req), req); err != nil || len(again.Edits)+len(again.Changes) > 0 {
					t.Fatalf("a third run gives %v, %v", again.Changes, err)
				}
			}
		}
	})
}

func checkReferences(t *rapid.T, s *state.State) {
	seen := map[string]bool{}
	once := func(parts ...any) {
		thing := fmt.Sprintf("%v", parts)
		if seen[thing] {
			t.Fatalf("%s has two owners", thing)
		}
		seen[thing] = true
	}
	var groups []model.GroupName
	for r := range s.Routers("") {
		for _, name := range r.Networks {
			once(name)
			indexed, _ := s.RouterOf(name)
			if _, ok := s.Network(name); !ok || indexed.Name != r.Name {
				t.Fatalf("%s of %s is missing, or on %q", name, r.Name, indexed.Name)
			}
		}
	}
	for n := range s.Networks("") {
		for _, host := range n.Physical.Hosts {
			once(host, n.Physical.Interface)
		}
		groups = append(groups, n.SecurityGroups...)
	}
	for port := range s.Ports("") {
		for _, a := range port.PublicIPs {
			if once(a); !slices.ContainsFunc(slices.Collect(s.Pools("")), func(p model.PublicPool) bool { return p.Contains(a) }) {
				t.Fatalf("%s is in no pool", a)
			}
		}
		for _, a := range port.AllowedAddresses {
			if owner, taken := s.Claims().Owner(state.IPClaim(port.Name.Network(), a)); taken {
				t.Fatalf("%s shares %s of %s", port.Name, a, owner)
			}
		}
		groups = append(groups, port.SecurityGroups...)
	}
	for _, name := range groups {
		if _, ok := s.Group(name); !ok {
			t.Fatalf("%s is missing", name)
		}
	}
}
