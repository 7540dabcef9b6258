package yamlfile

import (
	"regexp"
	"strconv"
)

var (
	// A word or a path, or what starts with an IPv4 address.
	harmless = regexp.MustCompile(`^([A-Za-z]|(\d+\.){3}\d)[\w./-]*$`)
	// What YAML 1.1 takes for a boolean or for nothing, and what its looser readers take for a number.
	keyword = regexp.MustCompile(`(?i)^(y|n|yes|no|on|off|true|false|null|nan|inf|e[-\d_]+)$`)
)

// NeedsQuotes reports whether some YAML reader might take s, written bare, for anything but that text.
func NeedsQuotes(s string) bool { return !harmless.MatchString(s) || keyword.MatchString(s) }

// Quote returns s as a YAML key or value that every reader takes for that text.
func Quote(s string) string {
	if NeedsQuotes(s) {
		return strconv.Quote(s) // Go's escapes are among YAML's
	}
	return s
}
