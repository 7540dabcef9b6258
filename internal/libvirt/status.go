package libvirt

import (
	"bytes"
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"

	"weft/encap"
)

// A StatusDir is where libvirt keeps a file on each running QEMU guest. Their
// format is libvirt's private one, so whatever can't be read is taken as absent.
type StatusDir string

type status struct {
	Job struct {
		Async string `xml:"async,attr"`
	} `xml:"job"`
	Domain domain `xml:"domain"`
}

// A Guest is what stands behind a TAP.
type Guest struct {
	Name string
	MAC  encap.MAC
}

// Find returns the guest behind a TAP, which has the given MAC of its own.
func (dir StatusDir) Find(device string, own encap.MAC) (Guest, bool) {
	files, _ := os.ReadDir(string(dir))
	tail := []byte(own.String()[len("fe"):])
	for _, file := range files {
		if !file.Type().IsRegular() || filepath.Ext(file.Name()) != ".xml" {
			continue
		}
		// Searching costs a small part of parsing, and a host may have a thousand guests.
		if text, _ := os.ReadFile(filepath.Join(string(dir), file.Name())); bytes.Contains(text, tail) {
			if guest, ok := parseStatus(text).guest(device, own); ok {
				return guest, true
			}
		}
	}
	return Guest{}, false
}

// Expects reports whether a TAP that no file has yet is likely to be in one
// soon: libvirt writes it down only after QEMU has taken the device.
func (dir StatusDir) Expects(device string) bool {
	_, err := os.Stat(string(dir))
	return err == nil && strings.HasPrefix(device, "vnet")
}

// booting reports whether libvirt is known to be starting a domain, and not receiving it.
func (dir StatusDir) booting(name string) bool {
	text, _ := os.ReadFile(filepath.Join(string(dir), filepath.Base(name+".xml")))
	return parseStatus(text).Job.Async == "start"
}

func parseStatus(text []byte) (s status) {
	if xml.Unmarshal(text, &s) != nil {
		return status{}
	}
	return s
}

// guest compares MACs too, because a file can outlive its guest, and a TAP's name is used again.
func (s status) guest(device string, own encap.MAC) (Guest, bool) {
	for _, iface := range s.Domain.Interfaces {
		if mac, err := macOf(iface); err == nil && deviceOf(iface) == device && bytes.Equal(mac[1:], own[1:]) {
			return Guest{s.Domain.Name, mac}, true
		}
	}
	return Guest{}, false
}
