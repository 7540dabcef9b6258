package cli

import (
	"errors"
	"strconv"
	"time"
)

// A decimal is a number flag. pflag's own would read 01400 as octal.
type decimal uint32

func (d *decimal) String() string { return strconv.FormatUint(uint64(*d), 10) }
func (d *decimal) Type() string   { return "number" }

func (d *decimal) Set(s string) error {
	n, err := strconv.ParseUint(s, 10, 32)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return errors.New("the number is too large")
	case err != nil:
		return errors.New("write a whole number, with digits alone")
	}
	*d = decimal(n)
	return nil
}

// A span is a flag for a length of time above zero.
type span time.Duration

func (d *span) String() string { return time.Duration(*d).String() }
func (d *span) Type() string   { return "duration" }

func (d *span) Set(s string) error {
	parsed, err := time.ParseDuration(s)
	switch {
	case err != nil:
		return errors.New("write a number and its unit, s, m or h, as in 30s or 48h")
	case parsed <= 0:
		return errors.New("it leaves no time: give one such as 30s or 48h")
	}
	*d = span(parsed)
	return nil
}
