package resolver

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"weft/encap"
	"weft/internal/model"
)

func TestWhichLeftoversFit(t *testing.T) {
	t.Parallel()
	ip := func(last byte) []netip.Addr { return []netip.Addr{netip.AddrFrom4([4]byte{10, 0, 0, last})} }
	on := func(host model.HostName, id model.HostID, generation uint64) model.Binding {
		return model.Binding{Host: host, HostID: id, Generation: generation}
	}
	old := model.Port{Name: "a/n/old", MAC: encap.MAC{2, 1}, IPs: ip(2), Binding: on("h1", 1, 5), Numbers: []model.PortNumber{{Host: 2, Number: 7}}}
	automatic := model.Port{Name: "a/n/new", MAC: encap.MAC{2, 2}, IPs: ip(3), Binding: on("h2", 2, 9), Automatic: true, Numbers: []model.PortNumber{{Host: 2, Number: 8}}}
	for name, tt := range map[string]struct {
		from   model.Port
		change func(*model.Port)
		host   model.HostName
		number uint16
	}{
		"a move":                       {old, func(p *model.Port) { p.Binding = on("h2", 2, 6) }, "h2", 7},
		"an older binding":             {old, func(p *model.Port) { p.Binding = on("h2", 2, 4) }, "h1", 7},
		"a host that the backup lacks": {old, func(p *model.Port) { p.Binding = on("h3", 3, 6) }, "h1", 7},
		"an automatic port":            {automatic, func(*model.Port) {}, "h2", 8},
		"another's number":             {automatic, func(p *model.Port) { p.Numbers = old.Numbers }, "h2", 0},
		"another's name":               {automatic, func(p *model.Port) { p.Name = old.Name }, "h1", 7},
		"another's MAC":                {automatic, func(p *model.Port) { p.MAC = old.MAC }, "", 0},
		"another's address":            {automatic, func(p *model.Port) { p.IPs = old.IPs }, "", 0},
		"an address outside":           {automatic, func(p *model.Port) { p.IPs = ip(200) }, "", 0},
		"a missing network":            {automatic, func(p *model.Port) { p.Name = "a/m/new" }, "", 0},
		"a declared port":              {automatic, func(p *model.Port) { p.Automatic = false }, "", 0},
	} {
		view := &model.View{
			Hosts:    map[model.HostName]model.Host{"h1": {ID: 1}, "h2": {ID: 2}},
			Networks: map[model.NetworkName]model.Network{"a/n": {Name: "a/n", Bridge: "br", Subnets: []model.Subnet{{CIDR: netip.MustParsePrefix("10.0.0.0/25")}}}},
			Ports:    map[model.PortName]model.Port{old.Name: old},
		}
		tt.change(&tt.from)
		Leftovers{tt.from.Name: tt.from}.layOver(view)
		if got := view.Ports[tt.from.Name]; got.Binding.Host != tt.host || got.NumberOn(2).Number != tt.number {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func FuzzLeftovers(f *testing.F) {
	path := filepath.Join(f.TempDir(), "leftovers")
	if err := (Leftovers{"a/n/p": {Name: "a/n/p", Binding: model.Binding{Host: "h", HostID: 1}}}).save(path); err != nil {
		f.Fatal(err)
	}
	f.Add(must(os.ReadFile(path)))
	f.Fuzz(func(t *testing.T, data []byte) {
		l, _ := parseLeftovers(data)
		for _, p := range l {
			if id := p.Binding.HostID; id == 0 || id > model.MaxHosts {
				t.Errorf("got %+v", p)
			}
		}
	})
}
