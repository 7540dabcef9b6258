package libvirt

import (
	"slices"
	"testing"

	"weft/encap"
)

func TestHookReadsWhatIsWritten(t *testing.T) {
	plain := Port{Name: "acme/db/db1", MAC: encap.MAC{2, 0, 0, 0, 0, 1}, MTU: 1400}
	bridged := Port{Name: "acme/web/web1", MAC: encap.MAC{2, 0, 0, 0, 0, 2}, MTU: 1450, Bridge: "br-web"}
	d := roundTrip(t, plain, bridged)
	got, err := d.nics(isWeb)
	if want := []nic{{port: plain.Name, mac: plain.MAC}, {bridge: "br-web", mac: bridged.MAC}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
	if mtu := d.Interfaces[0].MTU.Size; mtu != 1400 {
		t.Errorf("the MTU is %d, want 1400", mtu)
	}
}

func TestTextStaysText(t *testing.T) {
	const text = `"'/><a>&`
	d := roundTrip(t, Port{Name: text, Bridge: text})
	if name, bridge := d.Metadata.Ports.Named[0].Name, bridgeOf(d.Interfaces[0]); name != text || bridge != text {
		t.Errorf("got %q and %q, want %q", name, bridge, text)
	}
}

func roundTrip(t *testing.T, ports ...Port) domain {
	var interfaces []string
	for _, p := range ports {
		text, err := InterfaceXML(p)
		if err != nil {
			t.Fatal(err)
		}
		interfaces = append(interfaces, text)
	}
	d, err := parseDomain([]byte(domainXML(MetadataXML(ports...), interfaces...)))
	if err != nil {
		t.Fatal(err)
	}
	return d
}
