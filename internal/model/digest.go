package model

import (
	"encoding/binary"
	"net/netip"

	"github.com/cespare/xxhash/v2"
)

// A Digest tells one set of ports from another, in whatever order they were
// added. Servers and agents compare theirs, so a release that changes how it is
// made only costs ports that are sent again.
type Digest uint64

// Add takes in all of a port.
func (d *Digest) Add(p *Port) {
	b := append(make([]byte, 0, 256), p.MAC[:]...)
	b = appendText(appendText(appendText(b, p.Name), p.SourceCheck), p.Binding.Host)
	var automatic uint64
	if p.Automatic {
		automatic = 1
	}
	b = appendNumbers(b, automatic, uint64(p.RateLimit.In), uint64(p.RateLimit.Out), uint64(len(p.SecurityGroups)),
		uint64(p.Binding.HostID), uint64(p.Binding.Epoch), p.Binding.Generation, uint64(p.Binding.IdleSince))
	for _, group := range p.SecurityGroups {
		b = appendText(b, group)
	}
	for _, addresses := range [...][]netip.Addr{p.IPs, p.AllowedAddresses, p.PublicIPs, p.Multicast} {
		b = appendNumbers(b, uint64(len(addresses)))
		for _, a := range addresses {
			bytes := a.As16()
			b = append(b, bytes[:]...)
		}
	}
	for _, n := range p.Numbers {
		b = appendNumbers(b, uint64(n.Host), uint64(n.Number), uint64(n.Since))
	}
	*d += Digest(xxhash.Sum64(b))
}

func appendText[Text ~string](b []byte, text Text) []byte { return append(append(b, text...), 0) }

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}
