package cli

import (
	"errors"
	"strings"

	"github.com/dustin/go-humanize"
)

// A quotaSize is the store's quota in bytes, as a flag.
type quotaSize int64

func (s *quotaSize) Type() string   { return "size" }
func (s *quotaSize) String() string { return strings.ReplaceAll(humanize.IBytes(uint64(*s)), " ", "") }

func (s *quotaSize) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes < humanize.MiByte || bytes > humanize.TiByte {
		return errors.New("give a size from 1MiB to 1TiB, such as 8GiB")
	}
	*s = quotaSize(bytes)
	return nil
}
