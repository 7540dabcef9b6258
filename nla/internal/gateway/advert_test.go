package gateway

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/mdlayher/ndp"

	"weft/internal/model"
	"weft/nla/internal/gateway/gatewaytest"
	"weft/nla/internal/slowpath/wire"
)

func advertOf(v *model.View) Advert {
	return Networks(v, 1400)["acme/web"].Advert(v.Ports["acme/web/web1"])
}

func checkAdvert(t *testing.T, frame []byte, want string) {
	t.Helper()
	p, _ := wire.Parse(frame)
	m, err := ndp.ParseMessage(p.Payload)
	if err != nil || p.Hops != 255 {
		t.Fatalf("%v, with %d hops", err, p.Hops)
	}
	ra := m.(*ndp.RouterAdvertisement)
	got := fmt.Sprint("router for ", ra.RouterLifetime)
	for _, o := range ra.Options[1:] {
		got += strings.TrimPrefix(fmt.Sprint(o), "&")
	}
	if got != want || !ra.ManagedConfiguration || !ra.OtherConfiguration {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestAdvertisement(t *testing.T) {
	v := gatewaytest.View()
	routed := advertOf(v)
	checkAdvert(t, routed.Frames(Advert{})[0], "router for 18h12m15s{1400}{64 true false 168h0m0s 168h0m0s fd00:1::}"+
		"{64 Medium 168h0m0s fd00:2::}{168h0m0s [fd00:1::1]}{168h0m0s [web.acme.internal acme.internal]}")

	clear(v.Routers)
	gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.Physical.Interface = "eth8" })
	frames := advertOf(v).Frames(routed)
	checkAdvert(t, frames[0], "router for 0s{1400}{64 Medium 0s fd00:2::}{0s [fd00:1::1]}")
	checkAdvert(t, frames[1], "router for 0s{1400}{64 true false 168h0m0s 168h0m0s fd00:1::}{168h0m0s [web.acme.internal acme.internal]}")
}

func TestTheLargestAdvertisementFits(t *testing.T) {
	long := strings.Repeat("x", 63)
	n := model.Network{Name: model.NetworkName(long + "/" + long), MTU: 1280}
	r := model.Router{Name: "r", Networks: []model.NetworkName{n.Name}}
	for i := range byte(100) {
		a := netip.AddrFrom16([16]byte{0xfd, i})
		n.Subnets = append(n.Subnets, model.Subnet{CIDR: netip.PrefixFrom(a, 64), DNS: slices.Repeat([]netip.Addr{a}, 50)})
		r.Routes = append(r.Routes, model.StaticRoute{To: netip.PrefixFrom(a, 96), Via: a})
	}
	v := &model.View{Networks: map[model.NetworkName]model.Network{n.Name: n}, Routers: map[model.RouterName]model.Router{r.Name: r}}
	if p, ok := wire.Parse(Networks(v, 1280)[n.Name].Advert(model.Port{}).Frames(Advert{})[0]); !ok || len(p.IP) > 1280 || len(p.IP) < 1000 {
		t.Errorf("it has %d bytes", len(p.IP))
	}
}

// Every guest makes one for every view, and keeps it.
func TestAnAdvertisementDoesNotGrowWithItsRouter(t *testing.T) {
	v := gatewaytest.View()
	gatewaytest.Change(v.Routers, "acme/main", func(r *model.Router) {
		route := model.StaticRoute{To: netip.MustParsePrefix("fd00:9::/64"), Via: netip.MustParseAddr("fd00:2::10")}
		r.Routes = slices.Repeat([]model.StaticRoute{route}, model.MaxRoutes)
	})
	if routes := advertOf(v).routes; len(routes) != maxAdvertRoutes || cap(routes) > 2*maxAdvertRoutes {
		t.Errorf("it has %d routes, in room for %d", len(routes), cap(routes))
	}
}
