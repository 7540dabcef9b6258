// Package libvirt is weft's side of libvirt: the hook that it runs for QEMU
// guests, the status files that it keeps of them, and the XML that attaches
// one. Nothing here calls libvirt, which may be waiting for the hook.
package libvirt

import (
	"encoding/xml"
	"errors"
	"fmt"

	"libvirt.org/go/libvirtxml"

	"weft/encap"
	"weft/internal/model"
)

// A domain has only the parts that concern weft, so that a device which is
// newer than this program can't keep it from reading them.
type domain struct {
	XMLName    xml.Name                     `xml:"domain"`
	Name       string                       `xml:"name"`
	UUID       string                       `xml:"uuid"`
	Metadata   metadata                     `xml:"metadata"`
	Interfaces []libvirtxml.DomainInterface `xml:"devices>interface"`
}

type metadata struct {
	Ports struct {
		Named []namedPort `xml:"port"`
	} `xml:"urn:weft:libvirt:1 ports"`
}

type namedPort struct {
	MAC  string `xml:"mac,attr"`
	Name string `xml:"name,attr"`
}

// A nic is an interface that is weft's. It has either a port or a bridge.
type nic struct {
	port   model.PortName
	bridge model.BridgeName
	mac    encap.MAC
	device string // empty until libvirt has named the TAP
}

func parseDomain(text []byte) (d domain, err error) {
	err = xml.Unmarshal(text, &d)
	return d, err
}

// nics returns the interfaces that are weft's: with an error, those that are free of it.
func (d domain) nics(isOurs func(bridge string) bool) (nics []nic, err error) {
	named, err := d.Metadata.ports()
	for _, iface := range d.Interfaces {
		mac, errMAC := macOf(iface)
		n := nic{mac: mac, device: deviceOf(iface)}
		switch bridge := bridgeOf(iface); {
		case iface.Source.Ethernet != nil && named[mac] != "":
			n.port = named[mac]
		case bridge == "" || !isOurs(bridge):
			continue
		case errMAC != nil:
			err = errors.Join(err, fmt.Errorf("the interface on bridge %s: %w", bridge, errMAC))
			continue
		default:
			n.bridge = model.BridgeName(bridge)
		}
		nics = append(nics, n)
	}
	return nics, err
}

func (m metadata) ports() (ports map[encap.MAC]model.PortName, err error) {
	ports = map[encap.MAC]model.PortName{}
	for _, p := range m.Ports.Named {
		mac, errMAC := model.ParsePortMAC(p.MAC)
		name, errName := model.ParsePortName(p.Name)
		if fault := errors.Join(errMAC, errName); fault != nil {
			err = errors.Join(err, fmt.Errorf("in the domain's metadata: %w", fault))
		} else if other, twice := ports[mac]; twice && other != name {
			err = errors.Join(err, fmt.Errorf("the domain's metadata gives MAC %s to both %s and %s: remove one", mac, other, name))
		} else {
			ports[mac] = name
		}
	}
	return ports, err
}

// bridgeOf knows a libvirt network's bridge only once libvirt has looked it up, after "prepare".
func bridgeOf(iface libvirtxml.DomainInterface) string {
	switch source := iface.Source; {
	case source.Bridge != nil:
		return source.Bridge.Bridge
	case source.Network != nil:
		return source.Network.Bridge
	}
	return ""
}

func macOf(iface libvirtxml.DomainInterface) (encap.MAC, error) {
	if iface.MAC == nil {
		return encap.MAC{}, errors.New("it has no MAC")
	}
	return model.ParsePortMAC(iface.MAC.Address)
}

func deviceOf(iface libvirtxml.DomainInterface) string {
	if iface.Target == nil {
		return ""
	}
	return iface.Target.Dev
}
