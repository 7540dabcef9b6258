// Package lastrun finds the directories of an agent that is not running. The
// agent leaves them in the kernel, as the alias of one of its devices.
package lastrun

import (
	"strings"

	"github.com/vishvananda/netlink"
)

// Device has the alias. It is the slow path's TAP.
const Device = "weft-slow"

// separator stands between two absolute paths.
const separator = " // "

// Alias returns what the agent gives [Device].
func Alias(pinDir, dataDir string) string { return pinDir + separator + dataDir }

// Dirs returns the directories of the agent that last ran in this network
// namespace, as far as the kernel still knows them.
func Dirs() (pinDir, dataDir string) {
	if link, err := netlink.LinkByName(Device); err == nil {
		pinDir, dataDir, _ = strings.Cut(link.Attrs().Alias, separator)
	}
	return pinDir, dataDir
}
