package model

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// The range of a rate limit.
const (
	MinRate Rate = 64e3
	MaxRate Rate = 1e12
)

var (
	rateText = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kmgt]?)bit(?:/s)?$`)
	// Each is a thousand times the one before.
	ratePrefixes = []string{"", "k", "M", "G", "T"}
)

// ParseRate reads a rate such as 200Mbit or 1.5Gbit, in any letter case.
func ParseRate(s string) (Rate, error) {
	parts := rateText.FindStringSubmatch(strings.ToLower(strings.TrimSpace(s)))
	if parts == nil {
		return 0, fmt.Errorf("%.80q is not a rate: write it in bits a second, as in 512kbit, 200Mbit or 1.5Gbit", s)
	}
	bits, _ := strconv.ParseFloat(parts[1], 64) // too many digits give infinity
	for _, prefix := range ratePrefixes {
		if strings.EqualFold(prefix, parts[2]) {
			break
		}
		bits *= 1000
	}
	if bits = math.Round(bits); bits < float64(MinRate) || bits > float64(MaxRate) {
		return 0, fmt.Errorf("rate %.80q is out of range: use %s to %s, or leave it out for no limit", s, MinRate, MaxRate)
	}
	return Rate(bits), nil
}

// String returns the rate as ParseRate reads it, and nothing for no limit.
func (r Rate) String() string {
	if r == 0 {
		return ""
	}
	unit, i := Rate(1), 0
	for ; r >= 1000*unit && i < len(ratePrefixes)-1; i++ {
		unit *= 1000
	}
	return strconv.FormatFloat(float64(r)/float64(unit), 'f', -1, 64) + ratePrefixes[i] + "bit"
}

var dscpClass = regexp.MustCompile(`^(cs[0-7]|af[1-4][1-3])$`)

// ParseDSCP reads a code point, as a number or by the name of its class.
func ParseDSCP(s string) (uint8, error) {
	switch name := strings.ToLower(s); {
	case name == "be" || name == "df":
		return 0, nil
	case name == "le": // RFC 8622
		return 1, nil
	case name == "ef": // RFC 3246
		return 46, nil
	case dscpClass.MatchString(name): // RFC 2474 and RFC 2597
		code := (name[2] - '0') << 3
		if name[0] == 'a' {
			code |= (name[3] - '0') << 1
		}
		return code, nil
	}
	code, err := strconv.ParseUint(s, 10, 6)
	if err != nil {
		return 0, fmt.Errorf("%.80q is not a DSCP: use 0 to 63, or a class such as af21, cs1 or ef", s)
	}
	return uint8(code), nil
}
