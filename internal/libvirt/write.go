package libvirt

import (
	"encoding/xml"
	"fmt"
	"strings"

	"libvirt.org/go/libvirtxml"

	"weft/encap"
	"weft/internal/model"
)

// Namespace is that of weft's element in a domain's metadata.
const Namespace = "urn:weft:libvirt:1"

// A Port has what a domain must say to use it.
type Port struct {
	Name   model.PortName
	MAC    encap.MAC
	MTU    int
	Bridge model.BridgeName // its network's, if that has one
}

// InterfaceXML returns the element for a domain's devices. Without a bridge,
// the domain also needs [MetadataXML].
func InterfaceXML(p Port) (string, error) {
	iface := libvirtxml.DomainInterface{
		Source: &libvirtxml.DomainInterfaceSource{Ethernet: &libvirtxml.DomainInterfaceSourceEthernet{}},
		MAC:    &libvirtxml.DomainInterfaceMAC{Address: p.MAC.String()},
		Model:  &libvirtxml.DomainInterfaceModel{Type: "virtio"},
		MTU:    &libvirtxml.DomainInterfaceMTU{Size: uint(p.MTU)},
	}
	if p.Bridge != "" {
		iface.Source = &libvirtxml.DomainInterfaceSource{Bridge: &libvirtxml.DomainInterfaceSourceBridge{Bridge: string(p.Bridge)}}
	}
	return iface.Marshal()
}

// MetadataXML returns the element for a domain's metadata that names its ports.
// It is written by hand because libvirt wants a prefix, which Go's encoder can't give.
func MetadataXML(ports ...Port) string {
	var b strings.Builder
	fmt.Fprintf(&b, "<weft:ports xmlns:weft=\"%s\">\n", Namespace)
	for _, p := range ports {
		fmt.Fprintf(&b, `  <weft:port mac="%s" name="`, p.MAC)
		_ = xml.EscapeText(&b, []byte(p.Name)) // a Builder never fails
		b.WriteString("\"/>\n")
	}
	return b.String() + "</weft:ports>"
}
