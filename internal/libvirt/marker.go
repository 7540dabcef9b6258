package libvirt

import (
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// markerLife bounds the time from "migrate" to "prepare", which is some milliseconds.
const markerLife = 10 * time.Second

var uuid = regexp.MustCompile(`^[0-9a-f-]{36}$`)

// A marker is a file that says that a domain is migrating here. libvirt tells
// only the first call of the hook; the later ones look like a plain start.
//
// Failures are ignored. Without its marker a migration counts as a second
// start and is refused, which leaves the guest where it was.
type marker string

func markerOf(dir string, d domain) marker {
	if !uuid.MatchString(d.UUID) {
		return ""
	}
	return marker(filepath.Join(dir, "incoming-"+d.UUID))
}

func (m marker) set() { _ = os.WriteFile(string(m), nil, 0o600) }

func (m marker) clear() { _ = os.Remove(string(m)) }

func (m marker) isSet() bool {
	_, err := os.Stat(string(m))
	return err == nil
}

// expire clears what is left of a migration that never came to "prepare".
func (m marker) expire() {
	if info, err := os.Stat(string(m)); err == nil && time.Since(info.ModTime()).Abs() > markerLife {
		m.clear()
	}
}
