package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"weft/encap"
	"weft/internal/model"
)

// A Port is what a guest must know to use a port.
type Port struct {
	Name      model.PortName
	MAC       encap.MAC
	Addresses []netip.Prefix // IPv4 first, each with its subnet's length
	MTU       int
}

// Apply applies a configuration, and returns once the hosts have programmed it.
func (l *Lab) Apply(ctx context.Context, config string, flags ...string) error {
	file := l.Path(appliedFile)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		return err
	}
	_, err := l.Nodes(KindServer)[0].Output(ctx, "weft", append([]string{"apply", "-f", file, "--wait"}, flags...)...)
	return err
}

// Settle returns once every host has programmed all that the server knows.
func (l *Lab) Settle(ctx context.Context) error { return l.Apply(ctx, "tenants: {}\n") }

// Ports asks the server for the cluster's ports.
func (l *Lab) Ports(ctx context.Context) (map[model.PortName]Port, error) {
	type subnet struct{ CIDR netip.Prefix }
	type network struct {
		Name    model.NetworkName
		MTU     int
		Subnets []subnet
	}
	type port struct {
		Name model.PortName
		MAC  encap.MAC
		IPs  []netip.Addr
	}
	server := l.Nodes(KindServer)[0]
	listed, errPorts := Query[[]port](ctx, server, "get", "ports")
	networks, errNetworks := Query[[]network](ctx, server, "get", "networks")
	if err := errors.Join(errPorts, errNetworks); err != nil {
		return nil, err
	}
	ports := map[model.PortName]Port{}
	for _, n := range networks {
		for _, p := range listed {
			if p.Name.Network() != n.Name {
				continue
			}
			var addresses []netip.Prefix
			for _, ip := range p.IPs {
				if i := slices.IndexFunc(n.Subnets, func(s subnet) bool { return s.CIDR.Contains(ip) }); i >= 0 {
					addresses = append(addresses, netip.PrefixFrom(ip, n.Subnets[i].CIDR.Bits()))
				}
			}
			ports[p.Name] = Port{p.Name, p.MAC, addresses, n.MTU}
		}
	}
	return ports, nil
}

// AddVM makes a VM that is set up for a port. Its device on the host has the
// VM's name, and has yet to be attached.
func (l *Lab) AddVM(name string, host *Node, port Port) (*Node, error) {
	return l.AddVMWith(name, host, port, func(vm *Node) error {
		return host.Do(func() error { return addVeth(name, vm, NIC, port.MTU) })
	})
}

// AddVMWith is like AddVM, but leaves it to plug to give the VM its [NIC].
func (l *Lab) AddVMWith(name string, host *Node, port Port, plug func(vm *Node) error) (*Node, error) {
	vm := &Node{Name: name, Kind: KindVM, Host: host.Name, Network: port.Name.Network()}
	for _, a := range port.Addresses {
		vm.IPs = append(vm.IPs, a.Addr())
	}
	if err := l.add(vm); err != nil {
		return nil, err
	}
	if err := plug(vm); err != nil {
		return nil, err
	}
	err := vm.Do(func() error {
		return errors.Join(
			withDevice(NIC, func(dev netlink.Link) error { return netlink.LinkSetHardwareAddr(dev, port.MAC[:]) }),
			// Duplicate address detection would hold IPv6 up for two seconds.
			sysctl("net/ipv6/conf/"+NIC+"/accept_dad=0"),
			setUp(NIC, port.Addresses...),
		)
	})
	return vm, errors.Join(err, l.save())
}

// tenants are the twins that Up makes.
var tenants = []string{"acme", "globex"}

// Up builds and starts a lab with two tenants. They have the same MACs and
// addresses, and each has a VM on every host. If it fails, it leaves nothing
// behind.
func Up(ctx context.Context, config Config) (*Lab, error) {
	l, err := New(ctx, config)
	if err != nil {
		return nil, err
	}
	if _, _, err = l.Start(ctx); err == nil {
		err = l.populate(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, Down(l.dir))
	}
	return l, nil
}

func (l *Lab) populate(ctx context.Context) error {
	hosts := l.Nodes(KindHost)
	if !l.state.Topology.Bridged && !l.discovers() { // even plain vlb, for the fabric's commands
		if err := l.describeFabric(ctx); err != nil {
			return err
		}
	}
	if err := l.Apply(ctx, twinTenants(len(hosts))); err != nil {
		return err
	}
	ports, err := l.Ports(ctx)
	if err != nil {
		return err
	}
	for _, tenant := range tenants {
		for i, name := range numbered(tenant, len(hosts)) {
			port := tenant + "/web/" + name
			vm, err := l.AddVM(name, hosts[i], ports[model.PortName(port)])
			if err != nil {
				return err
			}
			if _, err := hosts[i].Output(ctx, "weft", "port", "attach", port, "--dev", name); err != nil {
				return err
			}
			if err := vm.AwaitLinks(ctx); err != nil {
				return err
			}
		}
	}
	return l.Settle(ctx)
}

func twinTenants(hosts int) string {
	var file strings.Builder
	file.WriteString("version: 1\ntenants:\n")
	for _, tenant := range tenants {
		fmt.Fprintf(&file, "  %s:\n    networks:\n      web:\n        subnets: [10.0.1.0/24, \"fd00:1::/64\"]\n        ports:\n", tenant)
		for i, name := range numbered(tenant, hosts) {
			fmt.Fprintf(&file, "          %s: {mac: \"52:54:00:00:01:%[2]d\", ips: [10.0.1.%[2]d, \"fd00:1::%[2]d\"]}\n", name, 11+i)
		}
	}
	return file.String()
}
