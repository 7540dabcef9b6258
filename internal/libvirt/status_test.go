package libvirt

import (
	"os"
	"path/filepath"
	"testing"

	"weft/encap"
)

func TestFind(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"broken.xml":   "<domstatus>:54:00:00:00:01",
		"web1.xml":     "<domstatus>" + domainXML("", elsewhere, onWeb) + "</domstatus>",
		"next.xml.new": "<domstatus>" + domainXML("", viaWeb) + "</domstatus>",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		device string
		last   byte
		want   Guest
	}{
		{"vnet1", 1, Guest{"web1", encap.MAC{0x52, 0x54, 0, 0, 0, 1}}},
		{"vnet1", 4, Guest{}}, // the name has been given again
		{"vnet9", 1, Guest{}},
		{"vnet2", 2, Guest{}}, // the file is being written
	} {
		got, ok := StatusDir(dir).Find(c.device, encap.MAC{0xfe, 0x54, 0, 0, 0, c.last})
		if got != c.want || ok != (c.want != Guest{}) {
			t.Errorf("%s with a MAC that ends in %d: got %v, want %v", c.device, c.last, got, c.want)
		}
	}
}
