package conffile

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/testing/protocmp"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// readFiles reads texts as the files a, b and so on.
func readFiles(t *testing.T, texts ...string) *Input {
	t.Chdir(t.TempDir())
	var paths []string
	for i, text := range texts {
		paths = append(paths, string(rune('a'+i)))
		if err := os.WriteFile(paths[i], []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Read(paths, nil, nil)
}

func readText(text string) *Input { return Read([]string{"-"}, strings.NewReader(text), nil) }

const clean = `version: 1
tenants:
  "010": {}
  acme:
    networks:
      "no": {}
      web:
        subnets: [10.0.1.0/24, {cidr: "fd00:1::/64", gateway: "fd00:1::fe", pool: "fd00:1::10-fd00:1::20"}]
        source-check: "off"
        mtu: 1400
        broadcast-limit: 10
        ports:
          "1e3": {mac: "52:54:00:12:34:56", ips: [10.0.1.10], source-check: log}
          "null": {source-check: log}
fabric:
  vxlan-port: 4790
`

// sameAsClean lists inputs that all mean what clean does.
var sameAsClean = map[string][]string{
	"itself":     {clean},
	"upper case": {strings.ToUpper(clean)},
	"JSON": {`{"version":"1","fabric":{"vxlan-port":"4790"},"tenants":{"010":null,"acme":{"networks":{"no":{},"web":{
		"subnets":[{"cidr":"10.0.1.0/24","pool":""},{"cidr":"fd00:1::/64","gateway":"fd00:1::fe","pool":"fd00:1::10-fd00:1::20"}],
		"source-check":"off","mtu":1400,"broadcast-limit":10,"ports":{"null":{"mac":"","ips":[],"source-check":"log"},
		"1e3":{"mac":"5254.0012.3456","ips":["10.0.1.10"],"source-check":"log"}}}}}}}`},
	"bare words and merge keys": {`
fabric: {vxlan-port: 4790}
tenants:
  010:
  acme:
    networks:
      no: {subnets: , ports: ~}
      web:
        broadcast-limit: 010
        mtu: 1400
        source-check: off
        subnets:
        - 10.0.1.0/24
        - cidr: FD00:0001:0::/64
          gateway: fd00:1::fe
          pool: fd00:1::10 - fd00:1::20
        ports:
          null: &logged {source-check: log}
          1e3:
            <<: *logged
            mac: 525400123456
            ips: 10.0.1.10
`},
	"continued in documents and files": {
		"tenants: {acme: {networks: {web: {mtu: 1400, ports: {null: {source-check: log}}}}}}\n---\nfabric: {}\ntenants: {ACME: }",
		"",
		strings.Replace(clean, `"null": {source-check: log}`, "", 1),
		"tenants: {acme: {networks: {web: {source-check: OFF}}}}\nfabric: {vxlan-port: 04790}",
	},
}

func TestSpellings(t *testing.T) {
	for name, files := range sameAsClean {
		t.Run(name, func(t *testing.T) {
			in := readFiles(t, files...)
			if faults := in.Faults(nil); len(faults) > 0 {
				t.Fatal(faults)
			}
			if diff := cmp.Diff(clean, string(Marshal(in.Config))); diff != "" {
				t.Error(diff)
			}
		})
	}
}

// web puts the first key of a network on line 5, in column 9.
const web = "tenants:\n  acme:\n    networks:\n      web:\n        "

var faultTests = []struct {
	name   string
	files  []string
	server model.Faults
	want   string
}{
	{
		name:  "unknown keys",
		files: []string{web + "subnet: 10.0.1.1/24\n        colour: red\nfabrik: {}"},
		want: `a:5:9: unknown key "subnet": did you mean "subnets"?
a:5:17: acme/web subnets[0]: "10.0.1.1/24" has host bits set: the subnet is 10.0.1.0/24
a:6:9: unknown key "colour": the nearest is "mtu"; the keys here are auto-ports, bridge, broadcast-limit, dhcp, dhcp-relay, mtu, physical, ports, security-groups, source-check, subnets
a:7:1: unknown key "fabrik": did you mean "fabric"?`,
	},
	{
		name:  "numbers",
		files: []string{web + "mtu: 1e3\n        broadcast-limit: 0\nfabric: {vxlan-port: 65536}\nversion: one"},
		want: `a:5:14: acme/web mtu: "1e3" is not a whole number: write it with digits alone
a:6:26: acme/web broadcast-limit: "0" is too small: leave the key out for the default
a:7:22: vxlan-port: "65536" is too large: the most is 65535
a:8:10: "one" is not a version of this file: use 1`,
	},
	{
		name:  "shapes",
		files: []string{web + "ports: [web1]\n        subnets: [{gateway: 10.0.1.1}, [x]]\n        mtu: {}", "hello"},
		want: `a:5:16: expected lines of the form "key: value", found a list
a:6:19: acme/web subnets[0]: the subnet has no cidr: add one, as in cidr: 10.0.1.0/24
a:6:40: expected one value, found a list
a:7:14: expected one value, found keys and values
b:1:1: expected lines of the form "key: value", found "hello"`,
	},
	{
		name: "rules that would allow more than was meant",
		files: []string{`tenants: {acme: {security-groups: {web: {ingress: [
  {from: []},
  {protocol: tcp, dst-ports: []},
  {from: ""},
  ~,
  {to: any},
  {from: [], from-group: web}]}}}}`},
		want: `a:2:10: security-group acme/web ingress[0].from: the list is empty: name something, remove the rule, or write from: any
a:3:30: security-group acme/web ingress[1].dst-ports: the list is empty: name some ports, or leave the key out to allow all
a:4:10: security-group acme/web ingress[2].from[0]: "" is not a subnet: write it as in 10.0.1.0/24 or fd00:1::/64
a:5:3: security-group acme/web ingress[3]: this is not a rule: write it as in {protocol: tcp, dst-ports: 22, from: any}
a:6:4: unknown key "to": the nearest is "from"; the keys here are dst-ports, from, from-group, protocol`,
	},
	{
		name:  "objects of one name",
		files: []string{web + "dhcp: no\n    routers: {web: {routes: {to: 10.9.0.0/16}}}\n    security-groups: {web: }\npublic-pools: {acme: }"},
		server: model.Faults{
			{Object: "acme/web", Message: "of the network"},
			{Kind: model.KindRouter, Object: "acme/web", Field: "routes[0].via", Message: "known already"},
			{Kind: model.KindGroup, Object: "acme/web", Field: "ingress", Message: "of the group"},
			{Kind: model.KindPool, Object: "acme", Message: "of the pool"},
			{Kind: model.KindRouter, Object: "acme/old", Message: "of a router not written"},
		},
		want: `a:2:3: router acme/old: of a router not written
a:4:7: acme/web: of the network
a:6:29: router acme/web routes[0]: a route needs both its keys: write it as in {to: 10.9.0.0/16, via: 10.0.1.5}
a:7:23: security-group acme/web ingress: of the group
a:8:16: public-pool acme: of the pool`,
	},
	{
		name:  "newer version",
		files: []string{"routers: {}\nversion: 2"},
		want:  `a:2:10: version "2" is newer than this weft, which reads version 1: upgrade weft`,
	},
	{
		name:  "conflicts",
		files: []string{web + "subnets: 10.0.1.0/24\n        ports: {p: , P: }", web + "subnets: 10.0.2.0/24\n        ports: {p: }"},
		want: `a:6:22: duplicate key "P": it is also at a:6:17; keep one of them
b:5:18: acme/web subnets: this differs from the value at a:5:18: keep one of them
b:6:17: port acme/web/p is also at a:6:17: describe it in one place`,
	},
	{
		name:  "the server's among the file's",
		files: []string{web + "subnets: [10.0.1.0/24]\n        ports: {p: {mac: 01:00:5e:00:00:01, ips: [10.0.1.2, 10.0.2.2]}}", "fabric: {vxlan-port: 53}"},
		server: model.Faults{
			{Message: "of no object"},
			{Field: "vxlan-port", Message: "of the fabric"},
			{Object: "acme/web/p", Field: "ips[1]", Message: "of an item"},
			{Object: "acme/web/p", Field: "mac", Message: "known already"},
			{Object: "acme/web", Field: "subnets[0].pool", Message: "of a key not written"},
			{Object: "acme/web/old", Message: "of an object not written"},
		},
		want: `a:4:7: acme/web/old: of an object not written
a:5:19: acme/web subnets[0].pool: of a key not written
a:6:26: acme/web/p mac: "01:00:5e:00:00:01" is a multicast MAC: the first byte of a port's must be even
a:6:61: acme/web/p ips[1]: of an item
b:1:22: vxlan-port: of the fabric
of no object`,
	},
	{
		name:   "inside a bad name",
		files:  []string{web + "ports: {my vm: {ips: 10.0.2.2}}"},
		server: model.Faults{{Object: "acme/web/misnamed-0-0", Field: "ips[0]", Message: "outside"}},
		want: `a:5:17: "my vm" is not a name: use letters a to z and digits, with - or _ between them
a:5:30: acme/web/"my vm" ips[0]: outside`,
	},
	{
		name:   "nothing about what a broken file may hold",
		files:  []string{web, "a: *b"},
		server: model.Faults{{Object: "acme/db/db1", Message: "in use"}},
		want:   "b:1:4: not valid YAML: unknown anchor 'b' referenced",
	},
}

func TestFaults(t *testing.T) {
	for _, tt := range faultTests {
		t.Run(tt.name, func(t *testing.T) {
			if got := readFiles(t, tt.files...).Faults(tt.server).Error(); got != tt.want {
				t.Errorf("got:\n%s\nwant:\n%s", got, tt.want)
			}
		})
	}
}

func drawConfig(t *rapid.T) *rpc.Config {
	labels := func(what string) []string {
		label := rapid.OneOf(
			rapid.SampledFrom([]string{"no", "null", "y", "010", "1e3", "0x1f", "1_0", "2026-01-02", "ports"}),
			rapid.StringMatching(`[a-z0-9]([a-z0-9_-]{0,5}[a-z0-9])?`))
		return rapid.SliceOfNDistinct(label, 0, 3, rapid.ID).Draw(t, what)
	}
	addr := rapid.Custom(func(t *rapid.T) netip.Addr {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "bytes"))
		return a.Unmap()
	})
	subnet := rapid.Custom(func(t *rapid.T) (s model.Subnet) {
		a := addr.Draw(t, "address")
		s.CIDR = netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked()
		s.Gateway = rapid.SampledFrom([]netip.Addr{{}, a}).Draw(t, "gateway")
		s.Pool = rapid.SampledFrom([]model.Pool{{}, {First: s.CIDR.Addr(), Last: a}}).Draw(t, "pool")
		s.DNS = rapid.SliceOfN(addr, 0, 2).Draw(t, "dns")
		return s
	})
	prefix := rapid.Map(subnet, func(s model.Subnet) netip.Prefix { return s.CIDR })
	rate := rapid.OneOf(rapid.Just(model.Rate(0)), rapid.Map(rapid.Uint64Range(uint64(model.MinRate), uint64(model.MaxRate)), func(n uint64) model.Rate { return model.Rate(n) }))
	groupsOf := func(tenant string) (names []model.GroupName) {
		for _, label := range labels("groups") {
			names = append(names, model.GroupName(tenant+"/"+label))
		}
		return names
	}
	rulesOf := func(tenant string) (rules []model.Rule) {
		for range rapid.IntRange(0, 2).Draw(t, "rules") {
			first := rapid.Uint16().Draw(t, "port")
			rules = append(rules, model.Rule{
				Protocol: rapid.SampledFrom([]model.Protocol{model.ProtocolAny, model.ProtocolTCP, 253}).Draw(t, "protocol"),
				Ports:    []model.PortRange{{First: first, Last: first}, {First: first, Last: 65535}}[:rapid.IntRange(0, 2).Draw(t, "ranges")],
				Prefixes: rapid.SliceOfN(prefix, 0, 2).Draw(t, "prefixes"),
				Groups:   groupsOf(tenant),
			})
		}
		return rules
	}
	check := rapid.SampledFrom([]model.SourceCheck{"", model.SourceCheckEnforce, model.SourceCheckLog, model.SourceCheckOff})

	c := &rpc.Config{}
	if rapid.Bool().Draw(t, "has fabric") {
		c.Fabric = &rpc.Fabric{VxlanPort: rapid.Uint32Max(65535).Draw(t, "port")}
		c.Fabric.Underlay = model.Texts(rapid.SliceOfN(prefix, 0, 2).Draw(t, "underlay"))
		name := rapid.StringMatching(`[!-\-/-9;-@a-z]{1,4}`)
		for i, s := range rapid.SliceOfNDistinct(name, 0, 3, rapid.ID).Draw(t, "switches") {
			f := c.Fabric
			f.Mode, f.Paths, f.Vlans, f.Prefix, f.AnycastSources = "spain", 4, "10-19", "10.0.0.0/8", "198.18.0.0/16"
			f.Anycast = append(f.Anycast, addr.Draw(t, "anycast").String())
			f.Switches = append(f.Switches, &rpc.Switch{Name: s, Mac: "02:00:00:00:01:01", Edge: new(i == 0), HostPorts: []string{name.Draw(t, "port")}})
			f.Links = append(f.Links, &rpc.Link{A: s + ":49", B: name.Draw(t, "host")})
		}
	}
	for _, pool := range labels("pools") {
		c.PublicPools = append(c.PublicPools, rpc.FromPool(model.PublicPool{Name: model.PoolName(pool), Subnets: rapid.SliceOfN(subnet, 0, 2).Draw(t, "subnets"), Interface: "eth2"}))
	}
	for _, tenant := range labels("tenants") {
		c.Tenants = append(c.Tenants, rpc.FromTenant(model.Tenant{Name: model.TenantName(tenant), DSCP: rapid.Uint8Max(63).Draw(t, "dscp")}))
		for _, name := range groupsOf(tenant) {
			c.SecurityGroups = append(c.SecurityGroups, rpc.FromGroup(model.SecurityGroup{Name: name, Ingress: rulesOf(tenant), Egress: rulesOf(tenant)}))
			c.Routers = append(c.Routers, &rpc.Router{
				Name: string(name), Networks: model.Texts(groupsOf(tenant)), Outside: "nat", NatLimit: rapid.Uint32().Draw(t, "nat-limit"),
				Routes: []*rpc.Route{{To: prefix.Draw(t, "to").String(), Via: addr.Draw(t, "via").String()}},
			})
		}
		for _, network := range labels("networks") {
			c.Networks = append(c.Networks, rpc.FromNetwork(model.Network{
				Name:           model.NetworkName(tenant + "/" + network),
				Subnets:        rapid.SliceOfN(subnet, 0, 3).Draw(t, "subnets"),
				SourceCheck:    check.Draw(t, "check"),
				MTU:            rapid.IntRange(0, 9000).Draw(t, "mtu"),
				BroadcastLimit: rapid.IntRange(0, 9000).Draw(t, "limit"),
				NoDHCP:         rapid.Bool().Draw(t, "no DHCP"),
				DHCPRelay:      rapid.SliceOfN(addr, 0, 2).Draw(t, "relay"),
				SecurityGroups: groupsOf(tenant),
				Physical:       rapid.SampledFrom([]model.Physical{{}, {Interface: "bond0.30", Hosts: []model.HostName{"no", "h.example"}}}).Draw(t, "physical"),
			}))
			for _, port := range labels("ports") {
				mac := encap.MAC(rapid.SliceOfN(rapid.Byte(), 6, 6).Draw(t, "mac"))
				mac[0] &^= 1
				c.Ports = append(c.Ports, rpc.FromPort(model.Port{
					Name:             model.PortName(tenant + "/" + network + "/" + port),
					MAC:              mac,
					IPs:              rapid.SliceOfN(addr, 0, 3).Draw(t, "ips"),
					SecurityGroups:   groupsOf(tenant),
					AllowedAddresses: rapid.SliceOfN(addr, 0, 2).Draw(t, "allowed"),
					PublicIPs:        rapid.SliceOfN(addr, 0, 2).Draw(t, "public"),
					RateLimit:        model.RateLimit{In: rate.Draw(t, "in"), Out: rate.Draw(t, "out")},
					SourceCheck:      check.Draw(t, "check"),
				}))
			}
		}
	}
	return c
}

func sortedByName[T named]() cmp.Option {
	return protocmp.SortRepeated(func(a, b T) bool { return a.GetName() < b.GetName() })
}

func checkRoundTrip(t rapid.TB, c *rpc.Config) {
	file := Marshal(c)
	in := readText(string(file))
	if faults := in.Faults(nil); len(faults) > 0 {
		t.Fatalf("%s\n%v", file, faults)
	}
	if diff := cmp.Diff(c, in.Config, protocmp.Transform(), sortedByName[*rpc.Tenant](), sortedByName[*rpc.Network](), sortedByName[*rpc.Port](),
		sortedByName[*rpc.Router](), sortedByName[*rpc.SecurityGroup](), sortedByName[*rpc.PublicPool]()); diff != "" {
		t.Fatalf("%s\n%s", file, diff)
	}
	if diff := cmp.Diff(string(file), string(Marshal(in.Config))); diff != "" {
		t.Fatalf("the order of the objects changes the file:\n%s", diff)
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { checkRoundTrip(t, drawConfig(t)) })
}

func FuzzRead(f *testing.F) {
	for _, files := range sameAsClean {
		f.Add(files[0])
	}
	for _, tt := range faultTests {
		f.Add(strings.Join(tt.files, "\n---\n"))
	}
	f.Add(string(Marshal(rapid.Custom(drawConfig).Filter(func(c *rpc.Config) bool { return c.Ports != nil && c.Routers != nil }).Example(1))))
	f.Fuzz(func(t *testing.T, text string) {
		if in := readText(text); len(in.Faults(nil)) == 0 {
			checkRoundTrip(t, in.Config)
		}
	})
}

func BenchmarkRead(b *testing.B) {
	for _, ports := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(ports), func(b *testing.B) {
			var file strings.Builder
			file.WriteString(web + "ports:\n")
			for i := range ports {
				fmt.Fprintf(&file, "          p%d: {mac: 5254%08x, ips: [10.%d.%d.%d]}\n", i, i, i>>16, byte(i>>8), byte(i))
			}
			b.ReportAllocs()
			for b.Loop() {
				if in := readText(file.String()); len(in.Config.GetPorts()) != ports {
					b.Fatal(in.Faults(nil))
				}
			}
		})
	}
}
